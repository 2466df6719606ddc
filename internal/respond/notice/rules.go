package notice

import (
	"slices"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

// caseIncidents holds a case's incidents by id. They decide how the
// rules' notify settings, and notify.by, bear on the case.
type caseIncidents map[string]*incident.Incident

func loadIncidents(tx *store.Tx, r *cases.Record) caseIncidents {
	all := caseIncidents{}
	if !waiting(r) {
		return all
	}
	for _, id := range r.Incidents() {
		if inc := tx.Incident(id); inc != nil {
			all[id] = inc
		}
	}
	return all
}

// muted returns why the operator does not want to hear of the case, or "". That takes
// "notify: false" on the rules behind all of its evidence. No rule is behind a
// stolen password or a new key, so nothing mutes those.
func (all caseIncidents) muted(r *cases.Record, rules detect.Rules) string {
	if r.Verdict().Compromised() {
		return ""
	}
	var ruleID string
	for _, e := range r.Evidence {
		ids := e.Related
		if e.Incident != nil {
			ids = []string{e.ID}
		} else if e.SignIn.Reason() == cases.NewKey {
			return ""
		}
		if ruleID = all.switchedOff(ids, rules); ruleID == "" {
			return ""
		}
	}
	return "rules." + ruleID + ".notify is false"
}

// switchedOff names a rule of the incidents that is set not to notify, unless another of them notifies.
func (all caseIncidents) switchedOff(ids []string, rules detect.Rules) (ruleID string) {
	for _, rule := range rules {
		if !slices.ContainsFunc(ids, func(id string) bool { return all[id] != nil && all[id].Rule == rule.ID }) {
			continue
		}
		if rule.Notify {
			return ""
		}
		if rule.NotifyExplicit {
			ruleID = rule.ID
		}
	}
	return ruleID
}

// announcers lists the incidents whose notices on a channel make one about the case needless:
// those that are at least as severe, and not used yet. No incident says that a password is exposed.
func (all caseIncidents) announcers(r *cases.Record, channel string, used []string) (ids []string) {
	if r.Verdict() == cases.Exposed {
		return nil
	}
	sent := func(a incident.Action) bool {
		return a.Kind == incident.Notify && a.Target == channel && a.State != incident.Skipped && a.State != incident.Failed
	}
	for id, inc := range all {
		if inc.Severity.Rank() >= r.Severity().Rank() && slices.ContainsFunc(inc.Actions, sent) && !slices.Contains(used, id) {
			ids = append(ids, id)
		}
	}
	return ids
}
