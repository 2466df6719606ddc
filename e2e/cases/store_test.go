package cases_test

import (
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/dynamofake"
	"github.com/knockwatch/knockwatch/internal/testenv/postgres"
)

// onEveryStore runs a test with the settings of a new store of each kind.
func onEveryStore(t *testing.T, test func(t *testing.T, settings ...string)) {
	t.Parallel()
	t.Run("sqlite", func(t *testing.T) { test(t) })
	t.Run("postgres", func(t *testing.T) { test(t, "STORE="+postgres.Start(t).Database(t)) })
	t.Run("dynamodb", func(t *testing.T) {
		store := "dynamodb://" + t.Name()[:strings.Index(t.Name(), "/")]
		aws := []string{
			"AWS_ENDPOINT_URL=" + dynamofake.Start(t).URL, "AWS_REGION=us-east-1", "AWS_ACCESS_KEY_ID=test", "AWS_SECRET_ACCESS_KEY=test",
		}
		if result := binary.Run(t, t.TempDir(), aws, "store", "create", "--store", store); result.Status != 0 {
			t.Fatalf("%+v", result)
		}
		test(t, append(aws, "STORE="+store)...)
	})
}

func TestCasesAreSentListedAndClosed(t *testing.T) {
	onEveryStore(t, func(t *testing.T, settings ...string) {
		const hits, sprayer = 12, "8.8.8.8"
		r := start(t, settings...)
		for i := range 3 {
			r.travel(fmt.Sprint("traveller", i), fmt.Sprint("8.8.4.", i+1))
		}
		for i := range hits {
			r.travel(fmt.Sprint("victim", i), sprayer)
		}
		for i := range 2 * hits {
			r.post(event(fmt.Sprint("name", i), "failure", sprayer, 0))
		}
		binary.Eventually(t, "every hit is in the takeover", func() bool {
			found := r.cases("verdict=takeover")
			return len(found) == 1 && len(found[0].Resources) == hits
		})
		binary.Eventually(t, "the operator knows of every hit", func() bool {
			return strings.Contains(fmt.Sprint(r.smtp.Mails(operator)), fmt.Sprintf("and %d other accounts", hits-1))
		})
		if all := fmt.Sprint(r.smtp.Mails(operator)); strings.Contains(all, "Open the incident") {
			t.Errorf("a new store sends incidents:\n%s", all)
		}

		var paged []string
		for cursor, more := "", true; more; more = cursor != "" {
			page := gjson.Parse(r.Do(http.MethodGet, "/v1/cases?verdict=unusual&limit=2&cursor="+cursor, ""))
			for _, c := range page.Get("cases").Array() {
				paged = append(paged, c.Get("resources.0").Str)
			}
			cursor = page.Get("next").Str
		}
		slices.Sort(paged)
		if fmt.Sprint(paged) != "[shop/traveller0 shop/traveller1 shop/traveller2]" {
			t.Errorf("the pages hold %v", paged)
		}

		c := r.only("resource=shop/victim3")
		r.Do(http.MethodPatch, "/v1/cases/"+c.ID, `{"status":"RESOLVED"}`)
		closed := r.Incidents("status=RESOLVED")
		if r.only("status=RESOLVED").ID != c.ID || len(r.cases("status=NEW")) != 3 || len(closed) != len(c.Incidents) || len(closed) < hits {
			t.Errorf("%d of the case's %d incidents are closed; the cases are %+v", len(closed), len(c.Incidents), r.cases(""))
		}
	})
}

func TestOnlyUntouchedBackgroundIsPruned(t *testing.T) {
	onEveryStore(t, func(t *testing.T, settings ...string) {
		r := start(t, append(settings, "RULES_IP_FAILURES_ENABLED=false", "RULES_PASSWORD_SPRAY_ENABLED=false")...)
		for i, user := range []string{"untouched", "noted", "seen", "victim"} {
			r.post(guesses(user, fmt.Sprint("203.0.113.", i+1), 10, 10*day))
		}
		r.post(event("victim", "success", "203.0.113.4", 10*day-time.Minute), guesses("recent", away, 10, day))
		for user, change := range map[string]string{"noted": `{"note":"a scanner"}`, "seen": `{"status":"ACKNOWLEDGED"}`} {
			r.Do(http.MethodPatch, "/v1/incidents/"+r.Incidents("rule=account_failures&resource=shop/" + user)[0].ID, change)
		}
		left := func() string {
			var users []string
			for _, inc := range r.Incidents("rule=account_failures") {
				users = append(users, inc.Meta.User)
			}
			slices.Sort(users)
			return strings.Join(users, " ")
		}
		holds(t, left(), "untouched")
		r.restart("RETENTION=5d", "PRUNE_BACKGROUND=true")
		binary.Eventually(t, "one incident is pruned", func() bool { return left() == "noted recent seen victim" })
	})
}

func (r *rig) restart(settings ...string) {
	r.Stop()
	for _, setting := range settings {
		r.Env = append(r.Env, "KNOCKWATCH_"+setting)
	}
	r.Start()
}

func TestAReleasedStoreKeepsItsIncidentsAndItsNotices(t *testing.T) {
	t.Parallel()
	fixture := testenv.Root(t, "internal/app/server/testdata/format-2")
	packed := must(os.Open(fixture + ".db.gz"))
	defer packed.Close()
	path := filepath.Join(t.TempDir(), "released.db")
	must(0, os.WriteFile(path, must(io.ReadAll(must(gzip.NewReader(packed)))), 0o600))
	r := start(t, "STORE="+path)
	released := r.Incidents("")
	if !slices.ContainsFunc(released, func(inc incident.Incident) bool { return inc.Status == incident.New && inc.Note == "" }) {
		t.Fatalf("the fixture has no untouched incident: %+v", released)
	}
	r.post(guesses("old", "203.0.113.77", 10, 10*day))
	r.restart("RETENTION=1d", "PRUNE_BACKGROUND=true")
	binary.Eventually(t, "the new background is pruned", func() bool { return len(r.Incidents("resource=shop/old")) == 0 })
	for _, inc := range released {
		r.Do(http.MethodGet, "/v1/incidents/"+inc.ID, "")
	}

	r.post(guesses("alice", away, 10, 0))
	holds(t, r.mail(operator, "shop/alice").Text, "/admin/incidents/")

	r.restart("NOTIFY_BY=case")
	r.post(guesses("bob", "198.51.100.77", 10, 0))
	if all := fmt.Sprint(r.flush()); strings.Contains(all, "shop/bob") {
		t.Errorf("incidents are still sent:\n%s", all)
	}
}
