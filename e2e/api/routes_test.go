package api_test

import (
	"fmt"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/web/api"
)

func (c *client) postExamples() {
	c.t.Helper()
	for _, name := range []string{"cloudtrail.json", "shop.jsonl"} {
		body, err := os.ReadFile(testenv.Root(c.t, "examples/logs/"+name))
		if err != nil {
			c.t.Fatal(err)
		}
		c.call(200, "POST /v1/events", string(body))
	}
}

func failures(n int, user, ip string) string {
	return strings.Repeat(fmt.Sprintf(`{"user":%q,"outcome":"failure","ip":%q}`+"\n", user, ip), n)
}

// stuff runs a stuffing campaign that gets into one account, and returns the campaign's incident.
func (c *client) stuff(victim string) string {
	c.t.Helper()
	const try = `{"app":"forum","user":%q,"outcome":%q,"ip":"2001:db8:%x::1"}` + "\n"
	var tries strings.Builder
	for i := range 200 {
		fmt.Fprintf(&tries, try, fmt.Sprint("user", i), "unknown_user", 0x100+i)
	}
	c.call(200, "POST /v1/events", tries.String())
	c.call(200, "POST /v1/events", fmt.Sprintf(try, victim, "success", 0xfff))
	campaigns := c.Incidents("rule=stuffing_campaign")
	if len(campaigns) != 1 {
		c.t.Fatalf("%d campaigns, want 1", len(campaigns))
	}
	return campaigns[0].ID
}

func TestEveryRouteNeedsTheScopeThatIsDescribed(t *testing.T) {
	c := serve(t)
	tokens := map[string]string{"none": "", "wrong": "kw_wrong"}
	for _, scope := range []string{"ingest", "read", "admin"} {
		tokens[scope] = strings.TrimSpace(c.Run("token", "create", scope, "--scope", scope).Stdout)
	}
	tokens["revoked"] = strings.TrimSpace(c.Run("token", "create", "revoked", "--scope", "ingest,admin").Stdout)
	c.Run("token", "revoke", regexp.MustCompile(`(?m)^(\w+) .*revoked$`).FindStringSubmatch(c.Run("token", "list").Stdout)[1])

	routes, described := new(api.Server).Routes(), 0
	for _, item := range c.doc.Paths.Map() {
		described += len(item.Operations())
	}
	if described != len(routes) {
		t.Errorf("%d routes, of which %d are described", len(routes), described)
	}
	for _, route := range routes {
		item := c.doc.Paths.Find(strings.ReplaceAll(route.Path, "...", ""))
		if item == nil || item.GetOperation(route.Method) == nil {
			t.Errorf("%s %s is not described", route.Method, route.Path)
			continue
		}
		scope, _ := item.GetOperation(route.Method).Extensions["x-scope"].(string)
		if scope == "" && !slices.Contains([]string{"/healthz", "/readyz", "/openapi.yaml"}, route.Path) {
			t.Errorf("%s needs no token", route.Path)
		}
		for name, token := range tokens {
			refusal := http.StatusForbidden
			switch {
			case scope == "" || name == scope || (name == "admin" && scope == "read"):
				refusal = 0
			case item.GetOperation(route.Method).Security != nil: // a bouncer's route, which refuses as CrowdSec does
			case name == "none" || name == "wrong" || name == "revoked":
				refusal = http.StatusUnauthorized
			}
			c.token = token
			status, _ := c.try(route.Method+" "+regexp.MustCompile(`\{.*?\}`).ReplaceAllString(route.Path, "x"), "")
			if refused := status == 401 || status == 403; status >= 500 || refused != (refusal != 0) || (refused && status != refusal) {
				t.Errorf("%s %s with the token %q: %d", route.Method, route.Path, name, status)
			}
		}
	}
}

func TestEveryOperationAnswersAsDescribed(t *testing.T) {
	c := serve(t, "KNOCKWATCH_RESPOND_IAM_MODE=enforce")
	c.postExamples()
	c.call(200, "POST /v1/events", failures(10, "dave", "203.0.113.77"))
	id := c.Incidents("rule=ip_failures")[0].ID
	c.call(200, "GET /v1/incidents/"+id, "")
	c.call(200, "POST /v1/events", `{"user":"frank","outcome":"success","mfa":"failed","ip":"203.0.113.99"}`)
	caseID := regexp.MustCompile(`case-[0-9a-f-]+`).FindString(c.call(200, "GET /v1/cases?verdict=exposed&resource=web/frank", ""))
	c.call(200, "GET /v1/cases/"+caseID, "")
	c.call(200, "PATCH /v1/cases/"+caseID, `{"status":"RESOLVED","note":"reset"}`)
	c.call(404, "GET /v1/incidents/"+id+"/accounts", "")
	if accounts := c.call(200, "GET /v1/incidents/"+c.stuff("erin")+"/accounts", ""); !strings.Contains(accounts, "erin") {
		t.Errorf("the account whose password was right is not in %s", accounts)
	}
	c.call(200, "PATCH /v1/incidents/"+id, `{"status":"ACKNOWLEDGED","note":"seen"}`)
	c.call(200, "POST /v1/challenges", `{"device":"d1"}`)
	answer := binary.Decode[engine.Answer](t, c.call(200, "POST /v1/assess", `{"user":"carol","app":"shop","ip":"203.0.113.5"}`))
	c.call(200, "POST /v1/attempts/"+answer.ID+"/outcome", `{"outcome":"success","mfa":"passed"}`)
	c.call(200, "POST /v1/devices", `{"user":"dave","device":"d1"}`)
	c.call(201, "POST /v1/blocks", `{"cidr":"198.51.100.0/24","duration":"1h","reason":"test"}`)
	c.call(200, "POST /v1/firewalls", `{"name":"web1","ports":"22,8000-8100","entries":2}`)
	c.call(201, "POST /v1/usage-metrics", `{}`)
	c.call(202, "POST /v1/locks", `{"account":"111122223333","user":"alice"}`)
	c.call(201, "POST /v1/locks", `{"app":"shop","user":"frank"}`)
	for path, item := range c.doc.Paths.Map() {
		if item.Get == nil || strings.Contains(path, "{") || path == "/v1/stream" {
			continue
		}
		c.call(200, "GET "+path, "")
		for _, p := range item.Get.Parameters {
			if p.Value.Example != nil {
				c.call(200, fmt.Sprintf("GET %s?%s=%s", path, p.Value.Name, url.QueryEscape(fmt.Sprint(p.Value.Example))), "")
			}
		}
	}
	c.call(200, "DELETE /v1/blocks/203.0.113.77", "")
	c.call(200, "DELETE /v1/locks/web/dave", "")
	c.call(202, "DELETE /v1/locks/111122223333/alice", "")
	for path, item := range c.doc.Paths.Map() {
		for method, operation := range item.Operations() {
			if !c.answered[operation] && path != "/v1/stream" {
				t.Errorf("%s %s was not tried", method, path)
			}
		}
	}
}

func TestErrorsNameTheirCause(t *testing.T) {
	c := serve(t)
	for _, e := range []struct {
		status             int
		route, body, cause string
	}{
		{400, "POST /v1/events", "", "empty"},
		{400, "POST /v1/events", `{"user":"a","ip":"192.0.2.1"}`, "outcome"},
		{400, "POST /v1/events", `{"outcome":"success","ip":"example.com"}`, "example.com"},
		{400, "POST /v1/events", strings.Repeat(`{"a":`, 201) + "1" + strings.Repeat("}", 201), "200"},
		{400, "POST /v1/assess", `{"user":"a"}`, "ip"},
		{400, "POST /v1/attempts/x/outcome", `{"outcome":"won"}`, "unknown_user"},
		{404, "POST /v1/attempts/x/outcome", `{"outcome":"success"}`, "attempt"},
		{400, "GET /v1/incidents?limit=1001", "", "1000"},
		{400, "GET /v1/incidents?cursor=abc", "", "cursor"},
		{400, "GET /v1/incidents?rules=new_ip", "", "no such parameter"},
		{400, "GET /v1/attempts?since=yesterday", "", "since"},
		{404, "GET /v1/incidents/inc-0", "", "not found"},
		{400, "PATCH /v1/incidents/inc-0", `{"status":"DONE"}`, "RESOLVED"},
		{400, "POST /v1/blocks", `{"ip":"203.0.113.999"}`, "203.0.113.999"},
		{400, "POST /v1/firewalls", `{"name":" "}`, "name"},
		{400, "POST /v1/firewalls", `{"name":"web1","ports":"ssh"}`, "not a port"},
		{400, "GET /v1/blocklist/changes?wait=soon", "", "wait"},
		{400, "GET /v1/decisions?ip=203.0.113.999", "", "203.0.113.999"},
		{409, "POST /v1/blocks", `{"cidr":"0.0.0.0/0"}`, "too wide"},
		{409, "POST /v1/locks", `{"account":"111122223333","user":"alice"}`, "observe"},
	} {
		if answer := c.call(e.status, e.route, e.body); !strings.Contains(answer, e.cause) {
			t.Errorf("%s %.80s: %s does not name %q", e.route, e.body, answer, e.cause)
		}
	}
	for route, want := range map[string]int{"GET /v1/nothing": 404, "PUT /v1/events": 405} {
		method, path, _ := strings.Cut(route, " ")
		if status, answer, err := c.Try(method, path, ""); status != want || !strings.HasPrefix(answer, `{"error":`) {
			t.Errorf("%s: %d %s %v", route, status, answer, err)
		}
	}
}
