package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"html/template"
	"io"
	"log"
	"net/http"
	"net/url"
	"time"
)

// gate is all that an application needs to talk to Knockwatch.
type gate struct {
	url, token string
	app        string // this application's name in Knockwatch
}

type fields map[string]any

// call posts a request. A login must not hang on the gate, so there is a timeout.
func (g gate) call(ctx context.Context, path string, request fields, answer any) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, g.url+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	r.Header.Set("Authorization", "Bearer "+g.token)
	response, err := http.DefaultClient.Do(r)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		cause, _ := io.ReadAll(response.Body)
		return fmt.Errorf("%s: %s: %s", path, response.Status, cause)
	}
	return json.NewDecoder(response.Body).Decode(answer)
}

type challenge struct {
	HTML       template.HTML `json:"html"`
	ScriptHash string        `json:"script_hash"`
}

// challenge gets the honeypot for one load of the form, which still works if this call fails.
func (g gate) challenge(ctx context.Context, device, origin string) (c challenge) {
	if err := g.call(ctx, "/v1/challenges", fields{"app": g.app, "device": device, "origin": origin}, &c); err != nil {
		log.Print(err)
	}
	return c
}

type decision struct {
	ID     string `json:"id"`
	Action string `json:"action"`
}

// assess asks what to do with a login. With no answer, it asks for a second factor.
func (g gate) assess(r *http.Request, user, device string) (d decision) {
	form := url.Values{}
	for name, values := range r.PostForm {
		if name != "password" {
			form[name] = values
		}
	}
	// Behind a proxy, "ip" is the address that your proxy reports, not RemoteAddr.
	if err := g.call(r.Context(), "/v1/assess", fields{
		"app": g.app, "user": user, "device": device, "ip": r.RemoteAddr, "proof": form,
		"user_agent": r.UserAgent(), "accept_language": r.Header.Get("Accept-Language"),
	}, &d); err != nil {
		log.Print(err)
		return decision{Action: "mfa"}
	}
	return d
}

// report tells the gate how an attempt ended.
func (g gate) report(ctx context.Context, d decision, result fields) {
	if d.ID == "" {
		return
	}
	if err := g.call(ctx, "/v1/attempts/"+d.ID+"/outcome", result, &fields{}); err != nil {
		log.Print(err)
	}
}

// admit makes a device known, so that locks do not apply to it.
func (g gate) admit(ctx context.Context, user, device string) error {
	return g.call(ctx, "/v1/devices", fields{"app": g.app, "user": user, "device": device}, &fields{})
}
