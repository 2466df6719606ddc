package api

import (
	"cmp"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/source/native"
	"github.com/knockwatch/knockwatch/internal/store"
)

// maxAttempt is the size limit of any one record.
const maxAttempt = 4 << 20

// Gate holds what only the routes of the login gate need.
type Gate struct{}

func (s *Server) assess(w http.ResponseWriter, r *http.Request) error {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxAttempt))
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return fail(http.StatusRequestEntityTooLarge, "the body is over %d MiB", maxAttempt>>20)
	}
	var e login.Event
	if err == nil {
		e, err = native.ParseAttempt(body, native.Options{Now: s.DB.Now(), Note: func(string) {}})
	}
	if err != nil {
		return fail(http.StatusBadRequest, "%v", err)
	}
	if e, err = s.Engine.Assess(r.Context(), risk.Request{Event: &e}); err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, engine.AnswerTo(&e, e.ID))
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
	e, err := s.Engine.Conclude(r.Context(), login.Text(r.PathValue("id")), body.Outcome, body.MFA)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, show(e))
}

func appUser(app, user string) login.Principal {
	return login.Principal{App: cmp.Or(strings.ToLower(login.Text(app)), "web"), User: login.Text(user)}
}

func (s *Server) admitDevice(w http.ResponseWriter, r *http.Request) error {
	body, err := readJSON[struct {
		App    string `json:"app"`
		User   string `json:"user"`
		Device string `json:"device"`
	}](w, r)
	if err != nil {
		return err
	}
	who, device := appUser(body.App, body.User), login.DeviceID(body.Device)
	if !who.Named() || device == "" {
		return fail(http.StatusBadRequest, "give user and device")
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

func (s *Server) challenge(http.ResponseWriter, *http.Request) error {
	return fail(http.StatusNotImplemented, "not built")
}
