package api

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/honeypot"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/source/native"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// maxAttempt is the size limit of an assess body, the same as of any one event.
	maxAttempt = 4 << 20
	// maxProofValues is far more fields and values than a login form has.
	maxProofValues = 1000
)

// Gate holds what only the routes of the login gate need.
type Gate struct {
	Honeypot *honeypot.Honeypot
}

func (s *Server) assess(w http.ResponseWriter, r *http.Request) error {
	body, err := s.load.body(w, r, maxAttempt)
	if err != nil {
		return err
	}
	e, err := native.ParseAttempt(body, native.Options{Now: s.DB.Now(), Note: func(string) {}})
	if err != nil {
		return fail(http.StatusBadRequest, "%v", err)
	}
	if err := s.checkApp(r, e.App); err != nil {
		return err
	}
	proof, err := s.proof(r.Context(), &e, gjson.GetBytes(body, "proof"))
	if err != nil {
		return err
	}
	if e, err = s.Engine.Assess(r.Context(), risk.Request{Event: &e, Proof: proof}); err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, engine.AnswerTo(&e, e.ID))
}

// proof checks the honeypot. given is the form's "proof" field, or an object of all its fields.
func (s *Server) proof(ctx context.Context, e *login.Event, given gjson.Result) (risk.Proof, error) {
	form := url.Values{}
	switch {
	case given.Type == gjson.Null:
		return risk.NotOffered, nil
	case given.Type == gjson.String:
		form.Set(honeypot.Field, given.Str)
	case given.IsObject():
		// The visitor chooses the fields. An error here would let a bot past an
		// application that allows logins when the gate fails.
		if !addFields(form, given) {
			return risk.Unproven, nil
		}
	default:
		return 0, fail(http.StatusBadRequest, "proof must be the text of the form's proof field, or an object of the form's fields")
	}
	return s.Honeypot.Check(ctx, honeypot.Browser{App: e.App, Device: e.Device}, form)
}

// addFields copies a JSON object of strings, or of arrays of strings, into form. It
// stops and reports false when there are more than [maxProofValues].
func addFields(form url.Values, object gjson.Result) bool {
	count := 0
	for name, values := range object.ForEach {
		for _, value := range values.ForEach { // visits a lone value too
			count++
			if count > maxProofValues {
				return false
			}
			form.Add(name.Str, value.Str)
		}
	}
	return true
}

func (s *Server) conclude(w http.ResponseWriter, r *http.Request) error {
	body, err := readJSON[struct {
		Outcome login.Outcome `json:"outcome"`
		MFA     login.MFA     `json:"mfa"`
	}](w, r)
	switch {
	case err != nil:
		return err
	case body.Outcome != login.Success && !body.Outcome.Guess():
		return fail(http.StatusBadRequest, "outcome must be success, failure or unknown_user")
	case body.MFA != "" && body.MFA != login.MFAPassed && body.MFA != login.MFAFailed:
		return fail(http.StatusBadRequest, "mfa must be passed or failed, or be left out")
	}
	id := login.Text(r.PathValue("id"))
	if err := s.checkAttempt(r, id); err != nil {
		return err
	}
	e, err := s.Engine.Conclude(r.Context(), id, body.Outcome, body.MFA)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, show(e))
}

func appPrincipal(app, user string) login.Principal {
	return login.Principal{App: cmp.Or(strings.ToLower(login.Text(app)), "web"), User: login.Text(user)}
}

// client is a native event without its outcome, so that an application can send
// the same object to every route. Only the first three fields are used.
type client struct {
	App    string `json:"app"`
	User   string `json:"user"`
	Device string `json:"device"`

	ID        json.RawMessage `json:"id"`
	Time      json.RawMessage `json:"time"`
	IP        json.RawMessage `json:"ip"`
	Agent     json.RawMessage `json:"user_agent"`
	Referer   json.RawMessage `json:"referer"`
	Language  json.RawMessage `json:"accept_language"`
	Country   json.RawMessage `json:"country"`
	City      json.RawMessage `json:"city"`
	ASN       json.RawMessage `json:"asn"`
	Anonymous json.RawMessage `json:"anonymous"`
}

func (s *Server) admitDevice(w http.ResponseWriter, r *http.Request) error {
	body, err := readJSON[client](w, r)
	if err != nil {
		return err
	}
	who, device := appPrincipal(body.App, body.User), login.DeviceID(body.Device)
	if !who.Named() || device == "" {
		return fail(http.StatusBadRequest, "user and device are required")
	}
	if err := s.checkApp(r, who.App); err != nil {
		return err
	}
	type admitted struct {
		Resource string `json:"resource"`
		Device   string `json:"device"`
	}
	return change(s, w, r, http.StatusOK, func(tx *store.Tx) (admitted, error) {
		s.Engine.AdmitDevice(tx, who, device)
		return admitted{who.Resource(), device}, nil
	})
}

// scriptHash lets a content security policy allow the inline script.
var scriptHash = sha256.Sum256([]byte(honeypot.Script))

func (s *Server) challenge(w http.ResponseWriter, r *http.Request) (err error) {
	type request struct {
		client
		Origin string `json:"origin"`
	}
	var body request
	if r.ContentLength != 0 {
		if body, err = readJSON[request](w, r); err != nil {
			return err
		}
	}
	origin := honeypot.Origin(body.Origin)
	if origin == "" && body.Origin != "" {
		return fail(http.StatusBadRequest, "origin is where the form is shown; write it like https://shop.example.com")
	}
	app := appPrincipal(body.App, "").App
	if err := s.checkApp(r, app); err != nil {
		return err
	}
	device := cmp.Or(login.Text(body.Device), rand.Text())
	c := s.Honeypot.Issue(honeypot.Browser{App: app, Device: login.DeviceID(device)}, origin)
	return writeJSON(w, http.StatusOK, struct {
		HTML       string    `json:"html"`
		ScriptHash string    `json:"script_hash"`
		Device     string    `json:"device"`
		ExpiresAt  time.Time `json:"expires_at"`
	}{string(c.Markup) + "<script>" + honeypot.Script + "</script>", "sha256-" + base64.StdEncoding.EncodeToString(scriptHash[:]), device, c.Expires})
}
