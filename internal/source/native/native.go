// Package native reads Knockwatch's own event format. Start at [Parse] for one
// JSON object and [NewCSV] for a table; both run the same checks.
package native

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source/jsonscan"
)

// Options says how to read timestamps that are missing or have no zone.
type Options struct {
	// Zone is used for timestamps that have none. Nil means the local zone.
	Zone *time.Location
	// Now is used for a missing time. When it is zero, time is required.
	Now time.Time
	// Note, if set, is called every time an assumption is made.
	Note func(string)
}

// fields is an event as text, before any check. An absent field is empty.
type fields struct {
	id, time, app, user, outcome, ip                   string
	userAgent, referer, acceptLanguage, device, mfa    string
	country, city, latitude, longitude, asn, anonymous string
	method, host, credential                           string
}

// named returns the field of that name, or nil.
func (f *fields) named(name string) *string {
	switch name {
	case "id":
		return &f.id
	case "time":
		return &f.time
	case "app":
		return &f.app
	case "user":
		return &f.user
	case "outcome":
		return &f.outcome
	case "ip":
		return &f.ip
	case "user_agent":
		return &f.userAgent
	case "referer":
		return &f.referer
	case "accept_language":
		return &f.acceptLanguage
	case "device":
		return &f.device
	case "mfa":
		return &f.mfa
	case "method":
		return &f.method
	case "host":
		return &f.host
	case "credential":
		return &f.credential
	case "country":
		return &f.country
	case "city":
		return &f.city
	case "latitude":
		return &f.latitude
	case "longitude":
		return &f.longitude
	case "asn":
		return &f.asn
	case "anonymous":
		return &f.anonymous
	}
	return nil
}

// IsField reports whether an event has a field of that name.
func IsField(name []byte) bool { return new(fields).named(string(name)) != nil }

// Parse reads one JSON object. Its errors name the bad field. The event's ID
// is empty when the record has no id.
func Parse(record []byte, o Options) (login.Event, error) {
	f, err := decode(record)
	if err != nil {
		return login.Event{}, err
	}
	return f.event(o)
}

// ParseAttempt reads a sign-in that has not ended yet. It is [Parse], except that
// outcome and mfa are ignored, and the Outcome is [login.Unknown].
func ParseAttempt(record []byte, o Options) (login.Event, error) {
	f, err := decode(record)
	if err != nil {
		return login.Event{}, err
	}
	return f.attempt(o)
}

func decode(record []byte) (f fields, err error) {
	// jsonscan is several times as fast; encoding/json has the last word on what it rejects.
	end, err := jsonscan.Value(record, nil)
	if (err != nil || end < len(record)) && !json.Valid(record) {
		return f, fmt.Errorf("the event is not valid JSON: %w", json.Unmarshal(record, new(struct{})))
	}
	object := gjson.ParseBytes(record)
	if !object.IsObject() {
		return f, errors.New("the event is not a JSON object")
	}
	for key, value := range object.ForEach {
		field := f.named(key.Str)
		switch {
		case field == nil, value.Type == gjson.Null:
		case field == &f.host && value.IsObject(): // log shippers add one that describes their own machine
		case value.Type == gjson.String:
			*field = strings.TrimSpace(value.Str)
		case value.Type == gjson.Number, value.IsBool() && field == &f.anonymous:
			*field = value.Raw // as written, since a float would round a long id
		case value.IsBool():
			return f, fmt.Errorf("%s cannot be true or false", key.Str)
		default:
			return f, fmt.Errorf("%s cannot be a list or an object", key.Str)
		}
	}
	return f, nil
}

func (f *fields) event(o Options) (login.Event, error) {
	e, err := f.attempt(o)
	if err != nil {
		return login.Event{}, err
	}
	e.Outcome = login.Outcome(login.Text(strings.ToLower(f.outcome)))
	switch e.Outcome {
	case login.Success, login.Failure, login.UnknownUser:
	case "":
		return login.Event{}, errors.New("outcome is missing; use success, failure or unknown_user")
	default:
		return login.Event{}, fmt.Errorf("outcome %.60q is not success, failure or unknown_user", f.outcome)
	}
	switch strings.ToLower(f.mfa) {
	case "passed":
		e.MFA = login.MFAPassed
	case "failed":
		e.MFA = login.MFAFailed
	case "":
	default:
		return login.Event{}, fmt.Errorf("mfa %.60q is not passed or failed; leave it out if no second factor was asked", f.mfa)
	}
	return e, nil
}

func (f *fields) attempt(o Options) (e login.Event, err error) {
	e = login.Event{
		Kind:           login.Native,
		Outcome:        login.Unknown,
		EventID:        login.Text(f.id),
		Principal:      login.Principal{App: cmp.Or(login.Text(strings.ToLower(f.app)), "web"), User: login.Name(f.user)},
		Device:         login.DeviceID(f.device),
		UserAgent:      login.Text(f.userAgent),
		Referer:        login.Text(f.referer),
		AcceptLanguage: login.Text(f.acceptLanguage),
		Host:           login.Text(f.host),
		Credential:     login.Text(f.credential),
	}
	if f.id != "" {
		e.ID = login.Hash("native", e.App, f.id)
	}
	if f.ip == "" {
		return login.Event{}, errors.New("ip is missing; set it to the client's IP address")
	}
	var ok bool
	if e.IP, ok = login.ParseAddr(f.ip); !ok {
		return login.Event{}, fmt.Errorf("ip %.60q is not an IP address", f.ip)
	}
	if e.Method, err = parseMethod(f.method); err != nil {
		return login.Event{}, err
	}
	if e.Place, err = f.place(); err != nil {
		return login.Event{}, err
	}
	if e.Time, err = o.parseTime(f.time); err != nil {
		return login.Event{}, err
	}
	return e, nil
}

// parseMethod ignores an HTTP method, which many applications log under the same name.
func parseMethod(s string) (login.Method, error) {
	name := strings.ToLower(s)
	switch name {
	case "", "get", "head", "post", "put", "patch", "delete", "options":
		return "", nil
	}
	method := login.Method(login.Text(name))
	if !method.Valid() {
		return "", fmt.Errorf("method %.60q is not password, key, passkey, federated or token; leave it out if it is none of these", s)
	}
	return method, nil
}

func (f *fields) place() (p login.Place, err error) {
	for _, number := range []*string{&f.asn, &f.latitude, &f.longitude} {
		switch strings.ToLower(*number) {
		case "nan", "n/a", "#n/a", "na", "null", "none", `\n`, "-": // how tables write a missing number
			*number = ""
		}
	}
	p.City = login.Text(f.city)
	switch code := strings.ToUpper(f.country); {
	case code == "", code == "-", code == "XX", code == "ZZ", code == "T1": // what CDNs and databases write for "unknown"
	case len(code) == 2 && strings.Trim(code, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") == "":
		p.Country = login.Text(code)
	default:
		return p, fmt.Errorf("country %.60q is not a two-letter code like KR", f.country)
	}

	if f.asn != "" {
		// A column of numbers with gaps comes out of pandas as 64500.0.
		asn, err := strconv.ParseUint(strings.TrimSuffix(strings.TrimPrefix(strings.ToUpper(f.asn), "AS"), ".0"), 10, 32)
		if err != nil {
			return p, fmt.Errorf("asn %.60q is not an AS number like 64500", f.asn)
		}
		p.ASN = uint32(asn)
	}

	switch strings.ToLower(f.anonymous) {
	case "true", "yes", "1":
		p.Anonymous = new(true)
	case "false", "no", "0":
		p.Anonymous = new(false)
	case "":
	default:
		return p, fmt.Errorf("anonymous %.60q is not true or false", f.anonymous)
	}

	if f.latitude != "" || f.longitude != "" {
		if p.Latitude, err = degrees("latitude", f.latitude, 90); err == nil {
			p.Longitude, err = degrees("longitude", f.longitude, 180)
		}
	}
	return p, err
}

func degrees(name, s string, limit float64) (float64, error) {
	if s == "" {
		return 0, fmt.Errorf("%s is missing; set both coordinates or neither", name)
	}
	v, err := strconv.ParseFloat(strings.Replace(s, ",", ".", 1), 64)
	if err != nil || math.IsNaN(v) || math.Abs(v) > limit {
		return 0, fmt.Errorf("%s %.60q is not a number from -%v to %[3]v", name, s, limit)
	}
	return v, nil
}
