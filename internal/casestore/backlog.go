package casestore

import (
	"slices"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// One failure can show that an address is a sprayer, and so change the cases of dozens of
// accounts and their incidents. DynamoDB takes 100 items in a transaction, so there an
// event changes only this many, and leaves the rest in a backlog.
const accountsAtOnce, incidentsAtOnce = 2, 6

// backlog is the work that is left for one address, or for one group.
type backlog struct {
	Client   string            `json:"client,omitempty"`
	Accounts []login.Principal `json:"accounts,omitempty"`

	Group     string   `json:"group,omitempty"`
	Incidents []string `json:"incidents,omitempty"`
}

func backlogKey(name string) string { return "case-backlog/" + name }

func (u *update) limited() bool { return u.Later != nil && u.DB.BatchSize() == 1 }

func (u *update) changeBacklog(name string) *backlog {
	u.Later(u.tx, name)
	return store.Change[backlog](u.tx, backlogKey(name), store.Options{})
}

// accountsNow returns those of an address's accounts that this transaction should bring up to date.
func (u *update) accountsNow(client string, accounts []login.Principal) []login.Principal {
	if len(accounts) <= accountsAtOnce || !u.limited() {
		return accounts
	}
	b := u.changeBacklog("address/" + client)
	b.Client = client
	for _, who := range accounts {
		if !slices.Contains(b.Accounts, who) {
			b.Accounts = append(b.Accounts, who)
		}
	}
	return nil
}

// incidentsNow returns those of a group's incidents that this transaction should link: the newest.
func (u *update) incidentsNow(groupID string, ids []string) []string {
	ids = slices.Compact(slices.Sorted(slices.Values(ids)))
	extra := len(ids) - incidentsAtOnce
	if extra <= 0 || !u.limited() {
		return ids
	}
	b := u.changeBacklog("group/" + groupID)
	b.Group = groupID
	b.Incidents = slices.Compact(slices.Sorted(slices.Values(slices.Concat(b.Incidents, ids[:extra]))))
	return ids[extra:]
}

// CatchUp does one transaction's part of a backlog that was passed to [Store.Later], and reports whether there is more.
func (s *Store) CatchUp(tx *store.Tx, name string) (more bool) {
	u := update{Store: s, tx: tx}
	b := store.Change[backlog](tx, backlogKey(name), store.Options{})
	if n := min(len(b.Accounts), accountsAtOnce); n > 0 {
		address, _ := store.Get[cases.Address](tx, addressKey(b.Client))
		for _, who := range b.Accounts[:n] {
			u.changeAccount(&who, func(account *cases.Account) {
				account.Sprayed(&who, b.Client, address)
				account.Republish(&who, u.filer(account))
			})
		}
		b.Accounts = b.Accounts[n:]
		u.commit()
	}
	if n := min(len(b.Incidents), 4*incidentsAtOnce); n > 0 {
		_, g := u.group(b.Group)
		u.link(b.Incidents[:n], loadAll(tx, g.Cases))
		b.Incidents = b.Incidents[n:]
	}
	more = len(b.Accounts)+len(b.Incidents) > 0
	if !more {
		tx.Delete(backlogKey(name))
	}
	return more
}
