package api_test

import (
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
)

// bounce makes a request as a CrowdSec bouncer does.
func (c *client) bounce(key, route string) (status int, answer string) {
	c.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequest(method, c.URL+path, nil)
	if err != nil {
		c.t.Fatal(err)
	}
	request.Header.Set("X-Api-Key", key)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		c.t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		c.t.Fatal(err)
	}
	return response.StatusCode, string(body)
}

func TestBouncersGetCrowdSecsAnswers(t *testing.T) {
	c := serve(t)
	newKey := func(flags ...string) string {
		return strings.TrimSpace(c.Run(append([]string{"token", "create", "--scope", "read"}, flags...)...).Stdout)
	}
	first, second := newKey(), newKey()
	answers := func(key, route, pattern string) {
		t.Helper()
		if status, answer := c.bounce(key, route); status != 200 || !regexp.MustCompile(`^`+pattern+`$`).MatchString(answer) {
			t.Errorf("%s: %d %q, want %s", route, status, answer, pattern)
		}
	}
	const (
		stream = "GET /v1/decisions/stream"
		quiet  = `{"new":\[\],"deleted":\[\]}`
		ban    = `{"id":\d+,"origin":"knockwatch","type":"ban","scope":"Range","value":"198.51.100.0/24",` +
			`"duration":"[0-9hm]+s","scenario":"knockwatch/manual"}`
		added = `{"new":\[` + ban + `\],"deleted":\[\]}`
	)
	answers(first, stream+"?startup=true&unknown=1", quiet)
	answers(second, stream+"?startup=true", quiet)
	c.call(201, "POST /v1/blocks", `{"cidr":"198.51.100.0/24"}`)
	answers(first, "HEAD /v1/decisions/stream", "")
	answers(first, stream, added)
	answers(first, stream, quiet)
	answers(second, stream, added)
	answers(first, stream+"?startup=true", added)

	answers(first, "GET /v1/decisions", `\[`+ban+`\]`)
	answers(first, "GET /v1/decisions?ip=198.51.100.7", `\[`+ban+`\]`)
	answers(first, "GET /v1/decisions?range=198.51.100.128/25", `\[`+ban+`\]`)
	answers(first, "GET /v1/decisions?ip=198.51.101.7", "null")
	answers(first, "GET /v1/decisions?scope=Country&value=FR", "null")

	c.Do(http.MethodDelete, "/v1/blocks/198.51.100.0/24", "")
	answers(first, stream, `{"new":\[\],"deleted":\[`+strings.Replace(ban, "[0-9hm]+s", "0s", 1)+`\]}`)
	answers(first, stream, quiet)

	for _, key := range []string{"", "kw_wrong", newKey("--app", "shop")} {
		for _, route := range []string{stream, "GET /v1/decisions?ip=198.51.100.7"} {
			if status, answer := c.bounce(key, route); status != 403 || answer != `{"message":"access forbidden"}` {
				t.Errorf("%s with the key %q: %d %s", route, key, status, answer)
			}
		}
	}
	if status, _ := c.bounce(first, "GET /v1/incidents"); status != 401 {
		t.Errorf("X-Api-Key on another route: %d", status)
	}
}

func TestABouncerThatFiltersOutEveryBlockEnforcesNone(t *testing.T) {
	c := serve(t)
	key := strings.TrimSpace(c.Run("token", "create", "--scope", "read").Stdout)
	c.Run("block", "203.0.113.9")
	for _, step := range []struct {
		origins  string
		enforced bool
	}{{"crowdsec,cscli", false}, {"crowdsec,knockwatch", true}} {
		c.bounce(key, "GET /v1/decisions/stream?startup=true&origins="+step.origins)
		if list := c.Run("block").Stdout; strings.Contains(list, "not enforced") == step.enforced {
			t.Errorf("with the origins %s:\n%s", step.origins, list)
		}
	}
}

func TestUnblockSaysWhenAWiderBlockRemains(t *testing.T) {
	c := serve(t)
	c.Run("block", "203.0.113.9", "203.0.113.0/24", "198.51.100.9")
	const want = "Unblocked 203.0.113.9, but it is still blocked as part of 203.0.113.0/24.\nUnblocked 198.51.100.9.\n"
	if got := c.Run("unblock", "203.0.113.9", "198.51.100.9").Stdout; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
