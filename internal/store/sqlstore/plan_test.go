package sqlstore

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

func TestEverySearchUsesItsIndex(t *testing.T) {
	s, err := OpenSQLite(t.Context(), filepath.Join(t.TempDir(), "k.db"))
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	for _, c := range []struct {
		statement
		want string
	}{
		{selectAttempts(store.AttemptQuery{}), "attempts_by_outcome (outcome=? AND sort>? AND sort<?)"},
		{selectAttempts(store.AttemptQuery{App: "a", Outcome: login.Failure}), "attempts_by_app (app=? AND outcome=? AND sort>?"},
		{selectAttempts(store.AttemptQuery{App: "a", Client: "c"}), "attempts_by_client (client=? AND outcome=? AND sort>?"},
		{selectAttempts(store.AttemptQuery{App: "a", Client: "c", Resource: "r"}), "attempts_by_resource (resource=? AND outcome=? AND sort>?"},
		{selectIncidents(store.IncidentQuery{}), "incidents_by_time (withdrawn=? AND id>?"},
		{selectIncidents(store.IncidentQuery{Severity: "s"}), "incidents_by_severity (severity=? AND withdrawn=? AND id>?"},
		{selectIncidents(store.IncidentQuery{Severity: "s", Status: "s"}), "incidents_by_status (status=? AND withdrawn=? AND id>?"},
		{selectIncidents(store.IncidentQuery{Severity: "s", Status: "s", Rule: "r"}), "incidents_by_rule (rule=? AND withdrawn=? AND id>?"},
		{selectIncidents(store.IncidentQuery{Status: "s", Rule: "r", Resource: "r"}), "incidents_by_resource (resource=? AND withdrawn=? AND id>?"},
		{selectIncidents(store.IncidentQuery{HideBackground: true}), "foreground_by_time ("},
		{selectIncidents(store.IncidentQuery{HideBackground: true, Severity: "s"}), "foreground_by_severity ("},
		{selectIncidents(store.IncidentQuery{HideBackground: true, Severity: "s", Status: "s"}), "foreground_by_status ("},
		{selectIncidents(store.IncidentQuery{HideBackground: true, Status: "s", Rule: "r"}), "foreground_by_rule ("},
		{selectIncidents(store.IncidentQuery{HideBackground: true, Rule: "r", Resource: "r"}), "foreground_by_resource ("},
	} {
		searches := 0
		err := s.db.run(t.Context(), statement{"EXPLAIN QUERY PLAN " + c.sql, c.args, func(row scanner) error {
			var step string
			err := row.Scan(new(int), new(int), new(int), &step)
			if strings.Contains(step, " attempts") || strings.Contains(step, " incidents") {
				pending := strings.Contains(step, "attempts_pending (sort>? AND sort<?)")
				searches++
				if !pending && !strings.Contains(step, c.want) {
					t.Errorf("%.160s\nis run as %s, want %s", c.sql, step, c.want)
				}
			}
			return err
		}})
		if err != nil || searches == 0 {
			t.Errorf("%d searches, %v", searches, err)
		}
	}
}
