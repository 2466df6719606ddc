// Package honeypot is the part of a login form that only a bot touches.
// [Honeypot.Issue] makes the markup, [Script] activates it in the browser, and
// [Honeypot.Check] checks what comes back.
//
// The markup holds a signed token, a decoy field and the trap, which is a button
// that submits nothing. Password managers fill fields, so a filled decoy only
// means that the proof is missing. No tool that people use touches a hidden button.
package honeypot

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"fmt"
	"hash/fnv"
	"html/template"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// Field is the name of the form field that carries the proof.
	Field = "proof"
	// Life is how long a proof is valid.
	Life = 15 * time.Minute
)

// Script activates the markup. If its element has data-report, it posts the proof
// there as soon as the trap is triggered.
//
//go:embed honeypot.js
var Script string

// Honeypot issues and checks challenges. Servers that share the store and the
// key accept each other's.
type Honeypot struct {
	DB  *store.DB
	Key []byte
}

// Browser identifies who a challenge is for. It does not include the IP address.
type Browser struct {
	App    string
	Device string // as in [login.Event.Device]
}

// Challenge is the honeypot for one load of a form.
type Challenge struct {
	// Markup goes inside the form, ahead of [Script].
	Markup  template.HTML
	Expires time.Time
}

// token is "NONCE.EXPIRY.ORIGIN.SIGNATURE". ORIGIN is a hash, or empty for any.
type token struct {
	nonce, origin string
	expires       int64
}

func (h *Honeypot) sign(parts ...string) string {
	mac := hmac.New(sha256.New, h.Key)
	mac.Write([]byte(strings.Join(parts, "\x00")))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil)[:18])
}

func (h *Honeypot) encode(t token, b Browser) string {
	body := fmt.Sprintf("%s.%d.%s", t.nonce, t.expires, t.origin)
	return body + "." + h.sign("token", body, b.App, b.Device)
}

func (h *Honeypot) decode(text string, b Browser) (t token, ok bool) {
	parts := strings.SplitN(text, ".", 4)
	if len(parts) != 4 {
		return t, false
	}
	t.nonce, t.origin = parts[0], parts[2]
	t.expires, _ = strconv.ParseInt(parts[1], 10, 64) // anything else fails the signature
	return t, b.Device != "" && hmac.Equal([]byte(text), []byte(h.encode(t, b))) && h.DB.Now().Unix() < t.expires
}

// name returns a field name or value that differs on every page load.
func (h *Honeypot) name(t token, what string) string { return "f" + h.sign(what, t.nonce)[:13] }

// Origin returns a URL's origin as browsers write it, or "" if it has none.
func Origin(address string) string {
	u, err := url.Parse(address)
	if err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https") {
		return ""
	}
	defaultPort := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	return u.Scheme + "://" + strings.TrimSuffix(strings.ToLower(u.Host), defaultPort)
}

// Issue makes a challenge, and stores nothing. If origin is set, the proof counts
// only when the script ran on a page there.
func (h *Honeypot) Issue(b Browser, origin string) Challenge {
	now := h.DB.Now()
	t := token{nonce: rand.Text(), expires: now.Add(Life).Unix()}
	if origin != "" {
		t.origin = login.Hash("origin", origin)
	}
	// inert keeps it from the keyboard and screen readers even where a stylesheet
	// overrides hidden. No value here can need escaping.
	markup := fmt.Sprintf(`<span hidden inert aria-hidden="true"><input type="hidden" name="%s" value="%s">`+
		`<input type="text" id="%[3]s" name="%[3]s" tabindex="-1" autocomplete="off" data-1p-ignore data-bwignore data-lpignore="true">`+
		`<button type="button" id="%[4]s" name="%[4]s" value="%[5]s" tabindex="-1" data-timestamp="%[6]d"></button></span>`,
		Field, h.encode(t, b), h.name(t, "decoy"), h.name(t, "trap"), h.name(t, "bait"), now.UnixMilli())
	return Challenge{template.HTML(markup), time.Unix(t.expires, 0).UTC()}
}

// readProof evaluates a form. The script writes the proof as "TOKEN~STATE~ORIGIN~DIGEST".
func (h *Honeypot) readProof(b Browser, form url.Values) (token, risk.Proof) {
	parts := strings.SplitN(form.Get(Field), "~", 4)
	t, ok := h.decode(parts[0], b)
	if !ok {
		return token{}, risk.Unproven
	}
	state := ""
	if len(parts) == 4 {
		if t.origin != "" && t.origin != login.Hash("origin", parts[2]) {
			return token{}, risk.Unproven // whatever happened, it was on another site's page
		}
		if parts[3] == digest(strings.Join(parts[:3], "~")) {
			state = parts[1]
		}
	}
	switch {
	case state == "t" || slices.Contains(form[h.name(t, "trap")], h.name(t, "bait")):
		return t, risk.Trapped
	case state == "p" && form.Get(h.name(t, "decoy")) == "":
		return t, risk.Passed
	default:
		return t, risk.Unproven
	}
}

func digest(text string) string {
	hash := fnv.New32a()
	hash.Write([]byte(text))
	return strconv.FormatUint(uint64(hash.Sum32()), 16)
}

// usedToken is the record of a token that has been used.
type usedToken struct {
	Trapped bool `json:"trapped,omitempty"`
}

// Check evaluates the fields that a browser sent, and uses the proof up. A proof that
// is missing, old, used or another browser's is [risk.Unproven], and never
// [risk.Trapped]: nobody can trigger the trap for someone else.
func (h *Honeypot) Check(ctx context.Context, b Browser, form url.Values) (risk.Proof, error) {
	t, proof := h.readProof(b, form)
	if t.nonce == "" {
		return proof, nil
	}
	return store.Do(ctx, h.DB, func(tx *store.Tx) (risk.Proof, error) {
		key := "proof/" + t.nonce
		earlier, used := store.Get[usedToken](tx, key)
		switch {
		case earlier.Trapped:
			return risk.Trapped, nil
		case used && proof != risk.Trapped:
			return risk.Unproven, nil
		}
		store.Put(tx, key, &usedToken{proof == risk.Trapped}, store.Options{Expires: time.Unix(t.expires, 0).Add(time.Minute)})
		return proof, nil
	})
}
