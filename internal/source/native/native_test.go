package native

import (
	"encoding/csv"
	"encoding/json"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/knockwatch/knockwatch/internal/login"
)

var nine = time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)

const (
	fullJSON = `{"id":"e1","time":"2026-01-05T09:00:00Z","app":" Shop","user":" Alice ","outcome":"success","ip":"[::ffff:203.0.113.9]:443",
		"user_agent":"curl/8","referer":"https://example.com/","accept_language":"ko-KR,ko;q=0.9","device":"d1","mfa":"passed",
		"method":"Passkey","host":"web1","credential":"k-1",
		"country":"kr","city":"Seoul","asn":64500,"anonymous":false,"latitude":37.5,"longitude":127,"extra":{"ip":[1]},"IP":"x"}`
	fullCSV = "\uFEFFID, Time ,App,User,Outcome,IP,User Agent,Referer,Accept-Language,Device,MFA,Country,City,ASN,Anonymous,Latitude,Longitude,Method,Host,Credential,Extra\n" +
		`e1,2026-01-05T09:00:00Z,Shop,Alice,SUCCESS,203.0.113.9,curl/8,https://example.com/,"ko-KR,ko;q=0.9",d1,Passed,KR,Seoul,AS64500,FALSE,"37,5",127,passkey,web1,k-1,1.2E+15,,`
)

// with returns a valid event in which fields override the usual ones.
func with(fields string) []byte {
	return []byte(`{"time":"2026-01-05T09:00:00Z","outcome":"failure","ip":"192.0.2.1",` + fields + `}`)
}

func parseCSV(text string) (e login.Event, known bool, err error) {
	r := csv.NewReader(strings.NewReader(text))
	r.FieldsPerRecord = -1
	header, _ := r.Read()
	row, _ := r.Read()
	c, known := NewCSV(header)
	if known {
		e, err = c.Parse(row, Options{})
	}
	return e, known, err
}

func TestEveryField(t *testing.T) {
	want := login.Event{
		ID: login.Hash("native", "shop", "e1"), EventID: "e1", Time: nine, Kind: login.Native, Outcome: login.Success,
		Principal: login.Principal{App: "shop", User: "Alice"}, IP: netip.MustParseAddr("203.0.113.9"),
		UserAgent: "curl/8", Referer: "https://example.com/", AcceptLanguage: "ko-KR,ko;q=0.9",
		Device: login.Hash("device", "d1"), MFA: login.MFAPassed, Method: login.Passkey, Host: "web1", Credential: "k-1",
		Place: login.Place{Country: "KR", City: "Seoul", ASN: 64500, Anonymous: new(false), Latitude: 37.5, Longitude: 127},
	}
	if got, err := Parse([]byte(fullJSON), Options{}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("JSON gave %#v, %v", got, err)
	}
	if got, _, err := parseCSV(fullCSV); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("CSV gave %#v, %v", got, err)
	}
	want.Outcome, want.MFA = login.Unknown, ""
	if got, err := ParseAttempt([]byte(fullJSON), Options{}); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("the attempt is %#v, %v", got, err)
	}
}

func TestAbsentFields(t *testing.T) {
	want := login.Event{Time: nine, Kind: login.Native, Outcome: login.Unknown, Principal: login.Principal{App: "web"}, IP: netip.MustParseAddr("2001:db8::1")}
	record := `{"ip":"2001:db8::1","id":null,"time":null,"app":"","user":null,"anonymous":null,"asn":null,"device":" ","country":"XX"}`
	if got, err := ParseAttempt([]byte(record), Options{Now: nine.In(time.FixedZone("", 3600))}); err != nil || got != want {
		t.Errorf("got %#v, %v", got, err)
	}
}

func TestAMaskedNameIsNotAnAccount(t *testing.T) {
	for name, want := range map[string]string{"HIDDEN_DUE_TO_SECURITY_REASONS": "", " *** ": "", "a***": "web/a***", "hidden": "web/hidden"} {
		if e, err := Parse(with(`"user":"`+name+`"`), Options{}); err != nil || e.Resource() != want {
			t.Errorf("%q gave %q, %v; want %q", name, e.Resource(), err, want)
		}
	}
}

func TestNumbersStayExact(t *testing.T) {
	e, err := Parse(with(`"id":9007199254740993,"user":12345678901234567890123`), Options{})
	if err != nil || e.ID != login.Hash("native", "web", "9007199254740993") || e.User != "12345678901234567890123" {
		t.Errorf("got id %s and user %s, %v", e.EventID, e.User, err)
	}
}

func TestTimes(t *testing.T) {
	for value, fraction := range map[string]time.Duration{
		`"2026-01-05t09:00:00z"`: 0, `"2026-01-05T18:00:00+09:00"`: 0, `"2026-01-05T18:00:00+0900"`: 0, `"2026-01-05 18:00:00+09"`: 0,
		`"2026-01-05 05:30:00 -0330"`: 0, `"2026-01-05T08:30:00-0030"`: 0, `"2026-01-05 09:00:00 UTC"`: 0, `"2026-01-05T09:00Z"`: 0,
		`"2026-01-05 18:00:00 +0900 KST"`: 0, `"2026-01-05T18:00+09:00[Asia/Seoul]"`: 0, `"20260105T090000Z"`: 0,
		`"Mon, 05 Jan 2026 09:00:00 GMT"`: 0, `"2026-01-05 09:00:00,250Z"`: 250 * time.Millisecond,
		`1767603600`: 0, `"1767603600"`: 0, `1767603600.25`: 250 * time.Millisecond, `1.7676036e9`: 0,
		`1767603600123`: 123 * time.Millisecond, `1767603600000001`: time.Microsecond, `1767603600000000001`: 1,
	} {
		o := Options{Zone: time.FixedZone("elsewhere", 7200), Note: func(note string) { t.Errorf("%s: needless note %q", value, note) }}
		if e, err := Parse(with(`"time":`+value), o); err != nil || e.Time != nine.Add(fraction) {
			t.Errorf("%s gave %s, %v", value, e.Time, err)
		}
	}
	for _, value := range []string{"2026-01-05T09:00:00", "2026-01-05 9:00", "2026/01/05 09:00:00.000", "2026-01-05 9:00:00 am", "20260105090000"} {
		for zone, want := range map[*time.Location]time.Time{nil: time.Date(2026, 1, 5, 9, 0, 0, 0, time.Local).UTC(), time.FixedZone("KST", 9*3600): nine.Add(-9 * time.Hour)} {
			var note string
			e, err := Parse(with(`"time":"`+value+`"`), Options{Zone: zone, Note: func(s string) { note = s }})
			if err != nil || e.Time != want || strings.Contains(note, "no time zone") != (zone == nil) {
				t.Errorf("%s in %s gave %s, %v with note %q", value, zone, e.Time, err, note)
			}
		}
	}
}

var badFields = map[string]string{
	`"ip":""`: "ip is missing", `"ip":"example.com"`: `ip "example.com" is not an IP address`, `"ip":"192.0.2.1, 192.0.2.2"`: "not an IP address",
	`"outcome":""`: "outcome is missing", `"outcome":"denied"`: `outcome "denied"`, `"mfa":"maybe"`: `mfa "maybe"`, `"mfa":true`: "mfa cannot be",
	`"user":{"name":"bob"}`: "user cannot be", `"country":"Korea"`: `country "Korea"`, `"country":"K1"`: `country "K1"`,
	`"asn":-1`: `asn "-1"`, `"asn":4294967296`: "asn", `"anonymous":"perhaps"`: `anonymous "perhaps"`,
	`"latitude":91,"longitude":0`: `latitude "91"`, `"latitude":1`: "longitude is missing", `"latitude":1,"longitude":"Inf"`: `longitude "Inf"`,
	`"time":""`: "time is missing", `"time":"noon"`: `time "noon"`, `"time":"2026-02-30T00:00:00Z"`: "is not a timestamp", `"time":"2026-01-05"`: "is not a timestamp",
	`"time":"2026-01-05 09:00:00 CST"`: "is not a timestamp", `"time":0`: "outside the years", `"time":1e999`: "outside the years",
	`"time":"9999-12-31T23:59:59Z"`: "outside the years", `"time":"01/02/2026 09:00"`: "day and month", `"time":46027.375`: "day number",
	`"user":`: "not valid JSON",
}

func TestErrors(t *testing.T) {
	for fields, want := range badFields {
		if _, err := Parse(with(fields), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v; want %q", fields, err, want)
		}
	}
	if _, err := Parse([]byte(`[]`), Options{}); err == nil || !strings.Contains(err.Error(), "not a JSON object") {
		t.Errorf("an array gave %v", err)
	}
	if _, err := Parse(with(`"ip":"\u001b[2J`+strings.Repeat("x", 5000)+`"`), Options{}); err == nil || len(err.Error()) > 200 || strings.Contains(err.Error(), "\x1b") {
		t.Errorf("a long value with a control code gave %q", err)
	}
}

func TestCSVNumbers(t *testing.T) {
	for cell, want := range map[string]uint32{"64500.0": 64500, "AS64500": 64500, "6.4500E+04": 64500, "NaN": 0, "n/a": 0, `\N`: 0} {
		if e, _, err := parseCSV("outcome,ip,time,asn\nfailure,192.0.2.1,1767603600," + cell); err != nil || e.ASN != want {
			t.Errorf("%s gave AS%d, %v", cell, e.ASN, err)
		}
	}
}

func TestCSVRows(t *testing.T) {
	const header = "outcome,ip,time,id,user\nfailure,192.0.2.1,"
	for rest, want := range map[string]string{
		"1767603600,1.2E+15,bob":      `id "1.2E+15" was rounded by a spreadsheet`,
		`1767603600,1,"1,23457E+11"`:  `user "1,23457E+11" was rounded`,
		"1.7676E+12,1,bob":            `time "1.7676E+12" was rounded`,
		"1/2/2026 9:00,1,bob":         "spreadsheets",
		"1767603600,1,example, alice": "6 cells but the header has 5",
	} {
		if _, _, err := parseCSV(header + rest); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v; want %q", rest, err, want)
		}
	}
	if e, _, err := parseCSV(header + "1767603600"); err != nil || e.Time != nine || e.ID != "" {
		t.Errorf("a short row gave %#v, %v", e, err)
	}
	if _, known, _ := parseCSV("time,user,ip\n"); known {
		t.Error("a table with no outcome passes for events")
	}
}

// checkClean checks an event for what the store relies on.
func checkClean(t *testing.T, e login.Event) {
	t.Helper()
	if _, err := json.Marshal(e); err != nil || !e.IP.IsValid() || e.App == "" || e.Time.Year() < 1990 || e.Time.Location() != time.UTC ||
		(e.Outcome != login.Success && !e.Outcome.Guess()) {
		t.Errorf("incomplete event %#v: %v", e, err)
	}
	for _, s := range []string{e.EventID, e.App, e.User, e.UserAgent, e.Referer, e.AcceptLanguage, e.Country, e.City} {
		if len(s) > login.MaxField || !utf8.ValidString(s) || strings.Contains(s, "\x00") {
			t.Errorf("unclean text %q", s)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(fullJSON))
	f.Add(with(`"user":"a\u0000\ud800","city":"` + strings.Repeat("é", 600) + `"`))
	for fields := range badFields {
		f.Add(with(fields))
	}
	f.Fuzz(func(t *testing.T, record []byte) {
		if e, err := Parse(record, Options{}); err == nil {
			checkClean(t, e)
		}
	})
}

func FuzzCSV(f *testing.F) {
	f.Add(fullCSV)
	f.Add("ip,outcome,time,user,user\n192.0.2.1,failure,2026-01-05 09:00,\xff\x00,bob")
	f.Fuzz(func(t *testing.T, text string) {
		if e, known, err := parseCSV(text); known && err == nil {
			checkClean(t, e)
		}
	})
}

func TestMethod(t *testing.T) {
	for _, parse := range []func([]byte, Options) (login.Event, error){Parse, ParseAttempt} {
		_, err := parse(with(`"method":"magic"`), Options{})
		if err == nil || !strings.Contains(err.Error(), `method "magic" is not password, key`) {
			t.Errorf("a bad method: %v", err)
		}
		e, err := parse(with(`"method":"POST","host":{"name":"shipper"}`), Options{})
		if err != nil || e.Method != "" || e.Host != "" {
			t.Errorf("an HTTP method and a shipper's host: %q, %q, %v", e.Method, e.Host, err)
		}
	}
}
