package portal

import (
	"crypto/rand"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
)

// maxDeviceTokens is how many accounts one browser can be trusted by.
const maxDeviceTokens = 16

// deviceJar is the content of the device cookie: "BROWSER.TAG-TOKEN.TAG-TOKEN…".
//
// BROWSER is set on the first visit and never changes. Forms are tied to it, and it is the
// device token for any account that has issued none. An account issues a TOKEN of its own
// when it trusts the browser, filed under a TAG. That makes a planted cookie worthless, and
// leaves other accounts in the same browser trusted.
type deviceJar struct {
	browser string
	tokens  []string // most recently issued first
}

// parseDeviceCookie returns a new jar and false if the cookie is missing or too short.
func parseDeviceCookie(value string) (deviceJar, bool) {
	parts := strings.Split(value, ".")
	if len(parts[0]) < len(rand.Text()) {
		return deviceJar{browser: rand.Text()}, false
	}
	return deviceJar{parts[0], parts[1:min(len(parts), 1+maxDeviceTokens)]}, true
}

func (j *deviceJar) String() string {
	return strings.Join(append([]string{j.browser}, j.tokens...), ".")
}

func (j *deviceJar) tag(email string) string {
	return login.Hash("device tag", j.browser, account.Fold(email))[:12] + "-"
}

// browserID identifies the browser, whichever account it signs in to.
func (j *deviceJar) browserID() string { return login.DeviceID(j.browser) }

// id returns the device id that the browser has for an account.
func (j *deviceJar) id(email string) string {
	tag := j.tag(email)
	for _, entry := range j.tokens {
		if token, found := strings.CutPrefix(entry, tag); found && len(token) >= len(rand.Text()) {
			return login.DeviceID(token)
		}
	}
	return j.browserID()
}

func (j *deviceJar) set(email, token string) {
	tag := j.tag(email)
	others := slices.DeleteFunc(j.tokens, func(entry string) bool { return strings.HasPrefix(entry, tag) })
	j.tokens = slices.Insert(others[:min(len(others), maxDeviceTokens-1)], 0, tag+token)
}

// setTokens stores an account's new tokens in the browser's cookies.
func (v *visit) setTokens(email string, t account.Tokens) {
	if t.Device != "" {
		v.devices.set(email, t.Device)
	}
	v.setCookie(v.w, deviceCookie, v.devices.String(), deviceLife)
	if t.Pending != "" {
		v.setCookie(v.w, pendingCookie, t.Pending, account.PendingLife)
	}
	if t.Session != "" {
		life := v.Accounts.Lifetime
		if t.Temporary {
			life = 0 // until the browser closes
		}
		v.setCookie(v.w, sessionCookie, t.Session, life)
	}
}

// renewTokens is setTokens for a change within a session. Only the browser that the session
// began in gets its device's new token, or a stolen login cookie would bring the device's trust with it.
func (v *visit) renewTokens(t account.Tokens) {
	if v.devices.id(v.User.Email) != v.User.Session.Device {
		t.Device = ""
	}
	v.setTokens(v.User.Email, t)
}
