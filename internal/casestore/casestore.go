// Package casestore keeps cases in the store. The engine passes it every event
// and incident inside their transaction (observe.go); people read cases (read.go)
// and decide on them (decide.go). All judgement is in package cases.
package casestore

import (
	"net/netip"
	"strings"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// Store is safe for concurrent use, also by several processes on one database.
type Store struct {
	DB *store.DB
	// Setting is a function because the server's URL is known only once it listens.
	Setting func() cases.Setting
	// Allow and Proxies list the addresses that are never new and never blamed.
	Allow, Proxies login.Networks
	// Person, if set, names the owner of an account who has several, or returns "".
	Person func(*login.Principal) string
	// Enforced, if set, answers [cases.Setting.Enforced].
	Enforced func(tx *store.Tx, addr netip.Addr, app, host string) string
	// Watcher may be nil.
	Watcher Watcher
	// Later, if set, arranges for [Store.CatchUp] to be called with that name.
	// Without it, a transaction can be too large for DynamoDB.
	Later func(tx *store.Tx, name string)
}

// Watcher is notified of each change to a case's evidence, inside its transaction.
type Watcher interface {
	CaseChanged(tx *store.Tx, revision *cases.Revision)
}

// The SQL stores keep the records of one account, or one address, side by side
// when their keys begin like these. One event then rewrites fewer pages.
func accountKey(who *login.Principal) string { return "history/" + who.Key() + "/cases" }
func addressKey(client string) string        { return "address/" + client + "/cases" }

func personKey(name string) string { return "person-habits/" + login.Hash(name) }
func groupKey(id string) string    { return "case-group/" + id }
func caseKey(id string) string     { return "case/" + id }

// Every case is in one of these lists. The first two are split by verdict: see [listOf].
const (
	openList      = "cases-open"
	closedList    = "cases-closed"
	withdrawnList = "cases-withdrawn"
)

// listOf keeps verdicts apart, so that thousands of unusual cases cannot bury one takeover.
func listOf(list string, verdict cases.Verdict) string { return list + "/" + string(verdict) }

// Put stores a case, for good.
func Put(tx *store.Tx, r *cases.Record) {
	var list string
	switch {
	case r.Withdrawn != "":
		list = withdrawnList
	case r.Open():
		list = listOf(openList, r.Verdict())
	default:
		list = listOf(closedList, r.Verdict())
	}
	store.Put(tx, caseKey(r.ID), r, store.Options{List: list, Sort: newestFirst(r.ID)})
}

// Load returns a stored case, or nil.
func Load(tx *store.Tx, id string) *cases.Record {
	r, found := store.Get[cases.Record](tx, caseKey(id))
	if !found {
		return nil
	}
	return r
}

// newestFirst reverses the order of ids, since lists are read in ascending order.
func newestFirst(id string) string {
	const digits, reversed = "0123456789abcdef", "fedcba9876543210"
	return strings.Map(func(r rune) rune {
		if i := strings.IndexRune(digits, r); i >= 0 {
			return rune(reversed[i])
		}
		return r
	}, strings.TrimPrefix(id, "case-"))
}

// client names the client at ip, or returns "" for one that cases do not judge.
func (s *Store) client(ip netip.Addr) string {
	if s.Allow.Contains(ip) || s.Proxies.Contains(ip) {
		return ""
	}
	return cases.ClientOf(ip)
}

func (s *Store) personKey(who *login.Principal) string {
	if s.Person == nil {
		return ""
	}
	if name := s.Person(who); name != "" {
		return personKey(name)
	}
	return ""
}
