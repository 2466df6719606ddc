package api_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"testing"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

type fields = map[string]any

func encode(t *testing.T, parts ...fields) string {
	t.Helper()
	all := fields{}
	for _, part := range parts {
		maps.Copy(all, part)
	}
	text, err := json.Marshal(all)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func chrome(system string, version int) fields {
	return fields{"user_agent": fmt.Sprintf("Mozilla/5.0 (%s) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/%d.0.0.0 Safari/537.36", system, version)}
}

func firefox(system string) fields {
	return fields{"user_agent": "Mozilla/5.0 (" + system + "; rv:146.0) Gecko/20100101 Firefox/146.0"}
}

const windows, linux, points = "Windows NT 10.0; Win64; x64", "X11; Linux x86_64", "KNOCKWATCH_RISK_MODEL=points"

var (
	home      = fields{"ip": "192.0.2.1", "country": "KR", "city": "Seoul", "asn": 64500, "accept_language": "ko-KR,ko;q=0.9", "device": ""}
	nextDoor  = fields{"ip": "192.0.2.2"}
	otherCity = fields{"ip": "192.0.2.2", "city": "Busan"}
	otherASN  = fields{"ip": "192.0.2.2", "asn": 64501}
	abroad    = fields{"ip": "203.0.113.9", "country": "FR", "city": "Paris", "asn": 64511}
	hidden    = fields{"anonymous": true}
	outside   = fields{"referer": "https://elsewhere.example/x"}
	french    = fields{"accept_language": "fr,ko;q=0.5"}
)

// account signs a new user in from home, and returns what assesses that user's
// next logins, which differ from the first as given.
func (c *client) account(user string, first ...fields) func(...fields) engine.Answer {
	assess := func(changes ...fields) engine.Answer {
		c.t.Helper()
		body := encode(c.t, append([]fields{home, chrome(windows, 143), {"user": user}}, changes...)...)
		answer, sum := binary.Decode[engine.Answer](c.t, c.call(200, "POST /v1/assess", body)), 0
		for _, reason := range answer.Reasons {
			sum += reason.Points
		}
		if sum != answer.Score {
			c.t.Errorf("the reasons do not add up: %+v", answer)
		}
		return answer
	}
	answer := assess(first...)
	if answer.Score != 0 || answer.Action != login.Allow {
		c.t.Errorf("with no history: %+v", answer)
	}
	c.conclude(answer, `{"outcome":"success"}`)
	return assess
}

func (c *client) conclude(answer engine.Answer, outcome string) {
	c.t.Helper()
	c.call(200, "POST /v1/attempts/"+answer.ID+"/outcome", outcome)
}

func TestEveryRowOfThePointsTable(t *testing.T) {
	c := serve(t, points, "KNOCKWATCH_RISK_REFERERS=partner.example")
	for name, row := range map[string]struct {
		changes []fields
		want    map[string]int
	}{
		"all the same":            {},
		"same address, mapped":    {changes: []fields{{"ip": "::ffff:192.0.2.1"}}},
		"same city":               {[]fields{nextDoor}, map[string]int{"ip": 5}},
		"another city":            {[]fields{otherCity}, map[string]int{"ip": 10}},
		"no geography":            {[]fields{{"ip": "192.0.2.2", "country": nil, "city": nil, "asn": nil}}, map[string]int{"ip": 10}},
		"only the country":        {[]fields{{"ip": "192.0.2.2", "city": nil, "asn": nil}}, map[string]int{"ip": 10}},
		"another network":         {[]fields{otherASN}, map[string]int{"ip": 20}},
		"another country":         {[]fields{abroad}, map[string]int{"ip": 35}},
		"anonymous":               {[]fields{nextDoor, hidden}, map[string]int{"ip": 5, "anonymous": 20}},
		"anonymous, same address": {changes: []fields{hidden}},
		"another version":         {[]fields{chrome(windows, 144)}, map[string]int{"user_agent": 10}},
		"another browser":         {[]fields{firefox(windows)}, map[string]int{"user_agent": 10}},
		"another system":          {[]fields{chrome(linux, 143)}, map[string]int{"user_agent": 10}},
		"browser and system":      {[]fields{firefox(linux)}, map[string]int{"user_agent": 20}},
		"the site as referer":     {changes: []fields{{"referer": c.URL + "/login"}}},
		"a listed referer":        {changes: []fields{{"referer": "https://partner.example/a"}}},
		"a look-alike referer":    {[]fields{{"referer": "https://partner.example.evil.example/"}}, map[string]int{"referer": 10}},
		"an outside referer":      {[]fields{outside}, map[string]int{"referer": 10}},
		"the same primary tag":    {changes: []fields{{"accept_language": "KO,fr;q=0.8"}}},
		"another language":        {[]fields{french}, map[string]int{"language": 5}},
	} {
		got := map[string]int{}
		for _, reason := range c.account(name)(row.changes...).Reasons {
			got[reason.Factor] += reason.Points
		}
		if !maps.Equal(got, row.want) {
			t.Errorf("%s: got %v, want %v", name, got, row.want)
		}
	}
}

func TestBothSidesOfEveryBound(t *testing.T) {
	// Points come in fives, so the second server moves each bound up by one.
	usual := serve(t, points)
	raised := serve(t, points, "KNOCKWATCH_RISK_CHALLENGE=31", "KNOCKWATCH_RISK_MFA=71", "KNOCKWATCH_RISK_DENY=81")
	for score, row := range map[int]struct {
		changes       []fields
		usual, raised login.Action
	}{
		25: {[]fields{otherASN, french}, login.Allow, login.Allow},
		30: {[]fields{otherASN, outside}, login.Challenge, login.Allow},
		65: {[]fields{abroad, hidden, outside}, login.Challenge, login.Challenge},
		70: {[]fields{abroad, hidden, outside, french}, login.AskMFA, login.Challenge},
		75: {[]fields{abroad, hidden, firefox(linux)}, login.AskMFA, login.AskMFA},
		80: {[]fields{abroad, hidden, firefox(linux), french}, login.Deny, login.AskMFA},
		90: {[]fields{abroad, hidden, firefox(linux), french, outside}, login.Deny, login.Deny},
	} {
		for c, want := range map[*client]login.Action{usual: row.usual, raised: row.raised} {
			user := fmt.Sprint("u", score)
			if got := c.account(user)(row.changes...); got.Score != score || got.Action != want {
				t.Errorf("got %+v, want %d and %s", got, score, want)
			}
			if risky := c.Incidents("rule=risky_login&resource=web/" + user); (len(risky) == 1) != (want == login.Deny) {
				t.Errorf("at %d: %+v", score, risky)
			}
		}
	}
}

func TestOnlyAPassedFactorTeachesThePointsModel(t *testing.T) {
	c := serve(t, points)
	unusual := []fields{abroad, hidden, firefox(linux)}
	for outcome, want := range map[string]int{
		`{"outcome":"failure","mfa":"passed"}`: 75, `{"outcome":"success"}`: 75,
		`{"outcome":"success","mfa":"failed"}`: 75, `{"outcome":"success","mfa":"passed"}`: 0,
	} {
		assess := c.account(outcome)
		c.conclude(assess(unusual...), outcome)
		if again, atHome := assess(unusual...), assess(); again.Score != want || atHome.Score != 0 {
			t.Errorf("after %s: %+v, and from home %+v", outcome, again, atHome)
		}
	}
}

func TestLocksAndBlocksSpareKnownDevices(t *testing.T) {
	c := serve(t, points)
	laptop, phone := fields{"device": "laptop"}, fields{"device": "phone"}
	assess := c.account("alice", laptop)
	expect := func(when string, want login.Action, changes ...fields) {
		t.Helper()
		if got := assess(changes...); got.Action != want {
			t.Errorf("%s: %+v, want %s", when, got, want)
		}
	}
	expect("a known device, whatever its score", login.AskMFA, laptop, abroad, hidden, firefox(linux), french)
	expect("a stranger", login.Deny, abroad, hidden, firefox(linux), french)
	expect("an unknown device during the lock", login.Deny, phone)
	expect("the owner during the lock", login.Allow, laptop)
	c.call(200, "POST /v1/devices", `{"user":"Alice","device":"phone"}`)
	expect("an admitted device", login.Allow, phone)
	c.call(200, "DELETE /v1/locks/web/alice", "")
	expect("after the unlock", login.Allow)

	c.call(200, "POST /v1/events", failures(10, "bob", "192.0.2.1"))
	expect("a blocked address", login.Deny)
	expect("a known device at a blocked address", login.AskMFA, laptop)
	c.call(201, "POST /v1/blocks", `{"ip":"192.0.2.1"}`)
	expect("a block by an operator", login.Deny, laptop)
}
