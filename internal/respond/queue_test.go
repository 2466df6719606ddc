package respond_test

import (
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/waf"
	"github.com/knockwatch/knockwatch/internal/store"
)

// retry retries the failed action with that detail on one of a rule's incidents.
func (r *rig) retry(rule, detail string) error {
	incidents, err := r.DB.Incidents(r.t.Context(), store.IncidentQuery{Rule: rule, Page: store.Page{Limit: 100}})
	r.must(err)
	for _, inc := range incidents {
		for _, a := range inc.Actions {
			if a.Detail == detail && a.State == incident.Failed {
				return r.change(func(tx *store.Tx) error { _, err := r.Retry(tx, inc.ID, a.ID); return err })
			}
		}
	}
	return fmt.Errorf("no failed action %q", detail)
}

// expectAnyOrder is [rig.expect] for jobs that run in parallel. calls are sorted.
func (r *rig) expectAnyOrder(after time.Duration, calls string) {
	r.t.Helper()
	got := slices.Sorted(strings.SplitSeq(r.work(after), ", "))
	if strings.Join(got, ", ") != calls {
		r.t.Fatalf("calls = %q, want %q", got, calls)
	}
}

// releasedRig starts on the records and incidents that the first release left when it
// was stopped in mid-work. alice is locked, with her keys disabled and her sessions
// revoked, and WAF holds a five-minute block. dave's lock and its notices have failed.
// bob's lock, carol's mail, erin's revocation, a WAF update and notices are waiting.
func releasedRig(t *testing.T, mode respond.Mode) *rig {
	r := newRig(t, withWAF(mode))
	r.restart(func(p *settings) { p.Webhook.MinSeverity = incident.Low })
	var saved struct {
		Now     time.Time
		Records []struct {
			Key   string
			Value json.RawMessage
			store.Options
		}
		Incidents []incident.Incident
	}
	data, err := os.ReadFile("testdata/released-queue.json")
	r.must(err)
	r.must(json.Unmarshal(data, &saved))
	changes := &store.Changes{Incidents: saved.Incidents}
	for _, record := range saved.Records {
		changes.Records = append(changes.Records, store.Record{Key: record.Key, Value: record.Value, Options: record.Options})
	}
	r.must(r.DB.Transact(t.Context(), func(store.Reader) (*store.Changes, error) { return changes, nil }))
	r.now = saved.Now
	return r
}

func TestWhatTheFirstReleaseQueuedIsCarriedOut(t *testing.T) {
	r := releasedRig(t, respond.Enforce)
	r.expectAnyOrder(0, "deny bob, mail carol@example.com, revoke erin, sync")
	r.shows(guessing, "block SUCCEEDED", "waf SUCCEEDED")
	r.expectAnyOrder(9*m, "enable k1 k2, sync, undeny alice")
	if len(r.notices) != 2 || r.notices[0].Items[0].Incident.Resource != "iamuser/alice" || len(r.notices[1].Items) != 2 {
		t.Errorf("notices = %+v", r.notices)
	}
	r.expect(m, "undeny bob")
	r.expectAnyOrder(37*h, "clear alice, clear erin, sync")

	// In observe mode, only a stored claim can cause a call to WAF.
	r = releasedRig(t, respond.Observe)
	r.work(0)
	if got := fmt.Sprint(r.synced); got != "[192.0.2.1/32]" {
		t.Errorf("WAF has %s", got)
	}
}

func TestTheFirstReleasesFailedActionsCanBeRetried(t *testing.T) {
	r := releasedRig(t, respond.Enforce)
	r.work(m)
	r.work(m)
	for detail, problems := range map[string]int{"notify by webhook": 0, "report a problem by webhook": 1} {
		r.notices = nil
		r.must(r.retry(streak, detail))
		r.work(m)
		if len(r.notices) != 1 || len(r.problems()) != problems {
			t.Errorf("retrying %q sent %+v", detail, r.notices)
		}
	}
	r.must(r.retry(streak, "lock iamuser/dave for 10m"))
	r.expect(0, "deny dave")
}

func TestARetriedProblemReportKeepsItsText(t *testing.T) {
	r := newRig(t, nil)
	r.errors["deny"], r.errors["notify"] = errFinal, errFinal
	r.fail(3, "alice")
	r.work(0)
	r.work(m)
	r.must(r.retry(streak, "report a problem by webhook"))
	r.work(m)
	if got := r.problems(); len(got) != 2 || got[0] != got[1] {
		t.Errorf("the operator was told %q", got)
	}
}

func TestUnknownKindsAreErrors(t *testing.T) {
	for _, responder := range []string{"iam", "mail"} {
		r := newRig(t, nil)
		r.must(r.change(func(tx *store.Tx) error {
			inc := &incident.Incident{ID: incident.NewID("x", "x", tx.Now), Rule: "x", Resource: "iamuser/alice"}
			ref := respond.AddAction(tx, inc, incident.Action{Kind: "quarantine", Target: inc.Resource, Detail: "quarantine alice"})
			task := &respond.Task{ActionRef: ref, Kind: "quarantine", Who: alice, Start: tx.Now, Deadline: tx.Now.Add(h)}
			respond.AddTask(tx, responder, ref.Action, task)
			return nil
		}))
		r.expect(0, "")
		r.shows("x", `quarantine FAILED: *unknown kind of task "quarantine"`)
		if err := r.retry("x", "quarantine alice"); err == nil || !strings.Contains(err.Error(), "no responder here") {
			t.Errorf("the retry returned %v", err)
		}
		if _, err := r.RunJob(t.Context(), "quarantine", "x"); err == nil {
			t.Error("running a job of an unknown responder did not fail")
		}
	}
}

func TestAProcessLeavesTheJobsThatItCannotCarryOut(t *testing.T) {
	r := releasedRig(t, respond.Enforce)
	able := r.settings
	r.restart(func(p *settings) {
		p.IAM.Mode, p.WAF = respond.Observe, waf.DefaultConfig()
		p.NoDirectory, p.Webhook.On = true, false
	})
	r.expect(m, "")
	rounds := 0
	r.must(r.Flush(t.Context(), func() { rounds++ }))
	if rounds != 1 {
		t.Errorf("Flush took %d rounds over jobs that it cannot take", rounds)
	}
	r.restart(func(p *settings) { *p = able })
	r.expectAnyOrder(0, "deny bob, mail carol@example.com, revoke erin, sync")
	if len(r.notices) != 1 {
		t.Errorf("notices = %+v", r.notices)
	}
}

func TestLocksThatWaitForAnotherProcessHoldUpNoUnlock(t *testing.T) {
	r := newRig(t, func(p *settings) { p.IAM.MaxLocks = 200 })
	r.fail(3, "alice")
	r.expect(0, "deny alice")
	for i := range 150 {
		r.fail(3, fmt.Sprint("user", i))
	}
	r.restart(func(p *settings) { p.IAM.Mode = respond.Observe })
	r.expect(5*m, "undeny alice")
	r.expect(2*h, "")
	locks, err := r.locks.All(t.Context())
	if last := r.actions(streak)[151]; err != nil || len(locks) > 0 || !strings.HasSuffix(last, "respond.iam.mode is observe") {
		t.Errorf("%d locks that nobody applied are left, and the last action is %q: %v", len(locks), last, err)
	}
}
