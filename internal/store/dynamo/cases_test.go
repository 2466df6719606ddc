package dynamo_test

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/dynamo"
	"github.com/knockwatch/knockwatch/internal/testenv/dynamofake"
)

func (r *rig) openCases() []cases.Case {
	r.tb.Helper()
	found, err := r.Cases.List(r.tb.Context(), casestore.Query{Open: true, Page: store.Page{Limit: 100}})
	r.must(err)
	return found
}

// catchUp runs the jobs that finish changes to cases, and no others.
func (r *rig) catchUp() {
	others := func(responder respond.Responder) bool { return responder.Name != "case-backlog" }
	queue := &respond.Queue{DB: r.DB, Responders: slices.DeleteFunc(slices.Clone(r.Queue.Responders), others)}
	r.must((&respond.Worker{Queue: queue, Log: slog.New(slog.NewTextHandler(r.tb.Output(), nil))}).Drain(r.tb.Context()))
}

func TestLargeCasesFitInTransactions(t *testing.T) {
	const accounts, attacker = 30, "203.0.113.9"
	signIn := func(i int, ip, country string) login.Event {
		e := console(fmt.Sprint("user", i), login.Success, ip)
		e.Country, e.MFA = country, login.MFANone
		return e
	}
	hits := func(r *rig) {
		for i := range accounts {
			r.take(signIn(i, attacker, "BR"))
		}
	}
	spray := func(r *rig) {
		for i := range 2 * accounts {
			r.take(console(fmt.Sprint("other", i), login.Failure, attacker))
		}
	}
	for name, steps := range map[string][]func(*rig){"hits, then the spray": {hits, spray}, "the spray, then hits": {spray, hits}} {
		t.Run(name, func(t *testing.T) {
			server := dynamofake.Start(t)
			r := newRig(t, server, dynamo.Options{IncidentTable: server.KeyedTable(t, "incident_id")})
			for i := range accounts {
				r.take(signIn(i, netip.AddrFrom4([4]byte{192, 0, 2, byte(i + 1)}).String(), "KR"))
			}
			r.now = r.now.Add(10 * 24 * time.Hour)
			for _, step := range steps {
				step(r)
			}
			r.catchUp()
			takenOver := 0
			for _, c := range r.openCases() {
				if c.Verdict == cases.Takeover {
					takenOver += len(c.Resources)
				}
				_, err := r.Cases.Review(t.Context(), c.ID, incident.Change{Status: new(incident.Resolved)})
				r.must(err)
				for _, id := range c.Incidents {
					if inc, err := r.DB.Incident(t.Context(), id); err != nil || inc.Status != incident.Resolved || inc.CaseID == "" {
						t.Errorf("after closing its case, %s is %s, in case %q (%v)", id, inc.Status, inc.CaseID, err)
					}
				}
			}
			// An address remembers 24 of the accounts that have signed in from it.
			if takenOver < 24 {
				t.Errorf("%d accounts are in a takeover", takenOver)
			}
			t.Logf("the widest transaction touched %d items", server.Widest())
		})
	}
}

func TestEarlyHitsOfACampaignFitInTransactions(t *testing.T) {
	const hits = 12
	server := dynamofake.Start(t)
	r := newRig(t, server, dynamo.Options{IncidentTable: server.KeyedTable(t, "incident_id")})
	take := func(user int, outcome login.Outcome, network, country string) {
		r.take(login.Event{
			Kind: login.Native, Outcome: outcome, IP: netip.MustParseAddr(fmt.Sprintf("2001:db8:%s:%x::1", network, user)),
			Principal: login.Principal{App: "shop", User: fmt.Sprint("user", user)}, Place: login.Place{Country: country},
		})
	}
	for i := range hits {
		take(i, login.Success, "1", "KR")
	}
	r.now = r.now.Add(10 * 24 * time.Hour)
	for i := range 90 {
		take(hits+i, login.Failure, "bad", "BR")
		if i < hits {
			take(i, login.Success, "bad", "BR")
		}
	}
	r.catchUp()
	takeovers := slices.DeleteFunc(r.openCases(), func(c cases.Case) bool { return c.Verdict != cases.Takeover })
	if len(takeovers) != hits {
		t.Errorf("%d takeovers, want %d", len(takeovers), hits)
	}
	t.Logf("the widest transaction touched %d items", server.Widest())
}
