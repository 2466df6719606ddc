package api_test

import (
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/web/api"
)

// useToken creates a token with these flags, and sends it from now on.
func (c *client) useToken(flags ...string) {
	c.t.Helper()
	result := c.Run(append([]string{"token", "create", "test"}, flags...)...)
	if result.Status != 0 {
		c.t.Fatalf("token create %v: %+v", flags, result)
	}
	c.token = strings.TrimSpace(result.Stdout)
}

// ingestAs calls each ingest route that names an app. app is JSON.
func (c *client) ingestAs(want int, app string) {
	c.t.Helper()
	fields := `"app":` + app + `,"user":"root@example.com","ip":"203.0.113.9","device":"d1"`
	for _, route := range []string{"POST /v1/assess", "POST /v1/challenges", "POST /v1/devices"} {
		c.call(want, route, "{"+fields+"}")
	}
	c.call(want, "POST /v1/events", `{"outcome":"success",`+fields+"}")
}

func (c *client) assessFor(app string) (id string) {
	c.t.Helper()
	return binary.Decode[engine.Answer](c.t, c.Do("POST", "/v1/assess", `{"app":"`+app+`","user":"alice","ip":"203.0.113.5"}`)).ID
}

func TestOnlyAnAdminTokenActsOnThePortalsApp(t *testing.T) {
	c := serve(t, "KNOCKWATCH_PORTAL_APP=kiosk")
	attempt := c.assessFor("kiosk")
	c.useToken("--scope", "ingest,read")
	for _, spelling := range []string{
		`"kiosk"`, `"KIOSK"`, `" kiosk\t"`, `"\u006biosk"`, `"\u212aiosk"`, `"\u00a0kiosk"`, `"kiosk/root"`,
		`"kiosk` + strings.Repeat(" ", 1100) + `x"`, // cut to the field limit, then trimmed
		`"shop","app":"kiosk"`,
	} {
		c.ingestAs(403, spelling)
	}
	c.call(403, "POST /v1/devices", `{"APP":"kiosk","user":"alice","device":"d1"}`)
	c.call(403, "POST /v1/attempts/"+attempt+"/outcome", `{"outcome":"success","mfa":"passed"}`)
	event := `{"app":"kiosk","user":"alice","outcome":"success","ip":"203.0.113.9"}`
	c.call(403, "POST /v1/events", failures(3, "alice", "203.0.113.9")+event)
	c.call(403, "POST /v1/events", fmt.Sprintf(`{"messageType":"DATA_MESSAGE","logEvents":[{"id":"1","timestamp":1,"message":%q}]}`, event))
	if stored := binary.All[struct{ Outcome string }](c.Server, "/v1/attempts"); len(stored) != 1 || stored[0].Outcome != "unknown" {
		t.Errorf("the refused requests left %+v", stored)
	}
	c.ingestAs(200, `"kiosk2"`)

	c.useToken("--scope", "ingest,admin")
	c.ingestAs(200, `"kiosk"`)
	c.call(200, "POST /v1/attempts/"+attempt+"/outcome", `{"outcome":"success"}`)
}

func TestATokenTiedToAnAppActsOnlyOnIt(t *testing.T) {
	c := serve(t)
	own, other := c.assessFor("shop"), c.assessFor("forum")
	c.useToken("--scope", "ingest,admin", "--app", " Shop")
	if list := c.Run("token", "list").Stdout; !strings.Contains(list, " shop ") {
		t.Errorf("the list does not show the app:\n%s", list)
	}
	c.ingestAs(200, `"SHOP"`)
	for _, app := range []string{`"forum"`, `"portal"`, `"shop/x"`, `""`} {
		c.ingestAs(403, app)
	}
	c.call(200, "POST /v1/attempts/"+own+"/outcome", `{"outcome":"success"}`)
	c.call(403, "POST /v1/attempts/"+other+"/outcome", `{"outcome":"success"}`)
	c.call(201, "POST /v1/locks", `{"app":"shop","user":"bob"}`)
	c.call(200, "DELETE /v1/locks/shop/bob", "")
	c.call(403, "POST /v1/locks", `{"app":"forum","user":"bob"}`)
	c.call(403, "DELETE /v1/locks/forum/bob", "")

	for _, app := range []string{"web", "111122223333"} { // neither name leads to IAM users
		c.useToken("--scope", "admin", "--app", app)
		c.call(403, "POST /v1/locks", `{"account":"111122223333","user":"bob"}`)
		c.call(403, "DELETE /v1/locks/111122223333/bob", "")
	}
	if result := c.Run("token", "create", "--app", " "); result.Status == 0 {
		t.Error("a blank --app made a token for all apps")
	}
}

func TestATokenTiedToAnAppReadsOnlyIt(t *testing.T) {
	c := serve(t)
	for i := range 9 {
		app := []string{"shop", "forum", "shop/secret"}[i%3]
		event := fmt.Sprintf(`{"app":%q,"user":"user%d","outcome":"failure","ip":"203.0.113.9"}`+"\n", app, i)
		c.call(200, "POST /v1/events", strings.Repeat(event, 12))
	}
	c.useToken("--scope", "admin", "--app", "shop")

	var want, got []string
	for _, inc := range c.Incidents("") {
		status := 404
		if strings.HasPrefix(inc.Resource, "shop/user") {
			status = 200
			want = append(want, inc.ID)
		}
		c.call(status, "GET /v1/incidents/"+inc.ID, "")
		c.call(status, "PATCH /v1/incidents/"+inc.ID, `{"note":"seen"}`)
	}
	for cursor := ""; ; {
		page := binary.Decode[struct {
			Incidents []incident.Incident
			Next      string
		}](t, c.call(200, "GET /v1/incidents?limit=1&cursor="+cursor, ""))
		got = append(got, page.Incidents[0].ID)
		cursor = page.Next
		if cursor == "" {
			break
		}
	}
	if len(want) < 3 || !slices.Equal(got, want) {
		t.Errorf("it lists the incidents %v, want %v", got, want)
	}
	if attempts := c.call(200, "GET /v1/attempts?ip=203.0.113.9", ""); strings.Count(attempts, `"app":"shop"`) != 36 {
		t.Errorf("it lists the attempts %s", attempts)
	}
	c.call(403, "GET /v1/attempts?app=forum", "")
	c.call(404, "GET /v1/incidents/"+campaignOf(c)+"/accounts", "")
	foreign := regexp.MustCompile(`case-[0-9a-f-]+`).FindString(c.Do("GET", "/v1/cases?verdict=attack", ""))
	c.call(404, "GET /v1/cases/"+foreign, "")
	c.call(404, "PATCH /v1/cases/"+foreign, `{"status":"RESOLVED"}`)
	if listed := c.call(200, "GET /v1/cases", ""); foreign == "" || strings.Contains(listed, foreign) {
		t.Errorf("another app's case %q is in %s", foreign, listed)
	}

	for _, route := range new(api.Server).Routes() {
		if route.Method != http.MethodGet || route.Scope == "" {
			continue
		}
		status, answer := c.try("GET "+regexp.MustCompile(`\{.*?\}`).ReplaceAllString(route.Path, "x"), "")
		confined := strings.HasPrefix(route.Path, "/v1/incidents") || strings.HasPrefix(route.Path, "/v1/cases") || route.Path == "/v1/attempts"
		if strings.Contains(answer, "forum") || strings.Contains(answer, "secret") || (!confined && status != 403) {
			t.Errorf("%s: %d %.300s", route.Path, status, answer)
		}
	}
	c.call(403, "POST /v1/blocks", `{"ip":"198.51.100.1"}`)
}

// campaignOf raises a campaign against another app, with the server's own token.
func campaignOf(c *client) (incidentID string) {
	all := *c
	all.token = binary.Token
	return all.stuff("erin")
}
