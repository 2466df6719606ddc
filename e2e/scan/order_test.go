package scan_test

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

type record struct {
	at   time.Time
	json string
}

func cloudTrail(id string, at time.Time, name, identity, ip, agent, rest string) record {
	return record{at, fmt.Sprintf(`{"eventVersion":"1.09","eventID":%q,"eventTime":%q,"eventSource":"signin.amazonaws.com","eventName":%q,`+
		`"userIdentity":{"accountId":"111122223333",%s},"sourceIPAddress":%q,"userAgent":%q,%s}`, id, at.Format(time.RFC3339), name, identity, ip, agent, rest)}
}

// challenged is an Identity Center failure that names no user, after the challenge that does.
func challenged(id string, at time.Time, user, ip string) []record {
	workflow := `"additionalEventData":{"CredentialType":"PASSWORD","AuthWorkflowID":"w` + id + `"`
	return []record{
		cloudTrail("c"+id, at, "CredentialChallenge", `"type":"Unknown"`, ip, "", workflow+`,"UserName":"`+user+`"},"serviceEventDetails":{"CredentialChallenge":"Success"}`),
		cloudTrail(id, at.Add(5*time.Second), "CredentialVerification", `"type":"Unknown"`, ip, "", workflow+`},"serviceEventDetails":{"CredentialVerification":"Failure"}`),
	}
}

// traffic makes bursts of sign-ins by a few users from a few addresses, dense
// enough that the rules fire, stop and fire again.
func traffic(r *rand.Rand) (records []record) {
	pick := func(from ...string) string { return from[r.IntN(len(from))] }
	at := time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)
	for range 40 {
		at = at.Add(time.Duration(r.ExpFloat64()*1200) * time.Second)
		source, user, spray := r.IntN(3), pick("alice", "Alice", "bob", "carol"), r.IntN(4) == 0
		address := r.IntN(4)
		ip := []string{"192.0.2.1", "198.51.100.7", "203.0.113.9", "2001:db8::1"}[address]
		place := []string{`"KR","latitude":37.5,"longitude":127`, `"KR","latitude":37.4,"longitude":127`, `"FR","latitude":48.8,"longitude":2.3`, `"US"`}[address]
		for range 1 + r.IntN(14) {
			at = at.Add(time.Duration(r.IntN(40)) * time.Second)
			id, failed := fmt.Sprint("e", len(records)), r.IntN(6) > 0
			if spray {
				user = fmt.Sprint("user", r.IntN(30))
			}
			outcome := map[bool]string{true: "Failure", false: "Success"}[failed]
			agent := pick("Mozilla/5.0 (Windows NT 10.0) Chrome/143.0.0.0 Safari/537.36", "Mozilla/5.0 (X11; Linux x86_64; rv:146.0) Gecko/20100101 Firefox/146.0")
			switch source {
			case 0:
				identity := pick(`"type":"Root"`, `"type":"IAMUser","userName":"`+user+`"`, `"type":"IAMUser","userName":"`+user+`"`)
				records = append(records, cloudTrail(id, at, "ConsoleLogin", identity, ip, agent,
					`"responseElements":{"ConsoleLogin":"`+outcome+`"},"additionalEventData":{"MFAUsed":"`+pick("Yes", "No")+`"}`))
			case 1:
				records = append(records, challenged(id, at, user, ip)...)
			default:
				records = append(records, record{at, fmt.Sprintf(`{"id":%q,"time":%q,"user":%q,"outcome":%q,"ip":%q,"country":%s}`,
					id, at.Format(time.RFC3339), user, strings.ToLower(outcome), ip, place)})
			}
		}
	}
	return records
}

func lines(records []record) (out []string) {
	for _, r := range records {
		out = append(out, r.json)
	}
	return out
}

func repeated(r *rand.Rand, records []record) []record {
	all := slices.Clone(records)
	for range len(records) / 5 {
		all = append(all, records[r.IntN(len(records))])
	}
	return all
}

func TestShufflingRepeatingAndSplittingChangeNothing(t *testing.T) {
	for seed := range uint64(12) {
		r := rand.New(rand.NewPCG(seed, 1))
		tidy := traffic(r)
		want := scan(t, nil, write(t, t.TempDir(), "tidy.jsonl", lines(tidy)...))

		dir, messy := t.TempDir(), lines(repeated(r, tidy))
		r.Shuffle(len(messy), func(i, j int) { messy[i], messy[j] = messy[j], messy[i] })
		for len(messy) > 0 {
			n := min(len(messy), 1+r.IntN(120))
			name := fmt.Sprint(r.Uint32())
			if r.IntN(2) == 0 {
				write(t, dir, name, messy[:n]...)
			} else {
				write(t, dir, name, "[", strings.Join(messy[:n], ",\n"), "]")
			}
			messy = messy[n:]
		}
		got := scan(t, nil, dir)
		if len(want.Incidents) < 20 || got.Summary.Duplicates == 0 {
			t.Fatalf("seed %d tests too little: %d incidents, %+v", seed, len(want.Incidents), got.Summary)
		}
		if got, want := stories(got.Cases), stories(want.Cases); len(want) == 0 || !slices.Equal(got, want) {
			t.Errorf("seed %d:\n got %v\nwant %v", seed, got, want)
		}
		if !reflect.DeepEqual(got.Incidents, want.Incidents) || got.Summary.Logins != want.Summary.Logins || got.Summary.Failures != want.Summary.Failures {
			t.Errorf("seed %d:\n got %v\nwant %v", seed, findings(got.Incidents), findings(want.Incidents))
		}
	}
}

// findings lists the rule and resource of each incident. The login gate is left
// out: it decides when it is asked, on what it knows by then.
func findings(incidents []incident.Incident) (list []string) {
	for _, inc := range incidents {
		if inc.Rule != "risky_login" {
			list = append(list, inc.Rule+" "+inc.Resource)
		}
	}
	slices.Sort(list)
	return list
}

func TestServeFindsTheSameInLateEvents(t *testing.T) {
	for seed := range uint64(4) {
		r := rand.New(rand.NewPCG(seed, 2))
		tidy := traffic(r)
		scanned := scan(t, nil, write(t, t.TempDir(), "tidy.jsonl", lines(tidy)...))
		want := findings(scanned.Incidents)

		late := repeated(r, tidy)
		for i := range late {
			late[i].at = late[i].at.Add(time.Duration(r.IntN(3600)) * time.Second)
		}
		slices.SortFunc(late, func(a, b record) int { return cmp.Or(a.at.Compare(b.at), strings.Compare(a.json, b.json)) })
		s := binary.Serve(t, nil)
		for batch := range slices.Chunk(lines(late), 3) {
			s.Do(http.MethodPost, "/v1/events", strings.Join(batch, "\n"))
		}
		if got := findings(s.Incidents("")); !slices.Equal(got, want) {
			t.Errorf("seed %d:\n got %v\nwant %v", seed, got, want)
		}
		served := binary.Decode[report.CaseList](t, s.Do(http.MethodGet, "/v1/cases?limit=1000", "")).Cases
		if got, want := verdicts(served), verdicts(scanned.Cases); !slices.Equal(got, want) {
			t.Errorf("seed %d:\n got %v\nwant %v", seed, got, want)
		}
		s.Kill()
	}
}

func TestANamelessFailureIsChargedToTheUserOfItsChallenge(t *testing.T) {
	var records []record
	for i := range 3 {
		records = append(records, challenged(fmt.Sprint(i), time.Date(2026, 1, 5, 9, i, 0, 0, time.UTC), "Bob", "203.0.113.9")...)
	}
	want := []string{"identity_center_failures ssouser/bob"}
	for range 2 {
		s := binary.Serve(t, nil)
		for _, r := range records {
			s.Do(http.MethodPost, "/v1/events", r.json)
		}
		served, scanned := s.Incidents(""), scan(t, nil, write(t, t.TempDir(), "trail", lines(records)...)).Incidents
		if !slices.Equal(findings(served), want) || !slices.Equal(findings(scanned), want) || served[0].Count != 3 {
			t.Errorf("serve found %+v, and scan %+v", served, scanned)
		}
		slices.Reverse(records)
	}
}
