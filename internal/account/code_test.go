package account_test

import (
	"encoding/base32"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
)

// wrong is never a valid code.
const wrong = "00000x"

// atOnce counts the calls that end in want.
func atOnce(n int, want error, call func() error) int {
	var count atomic.Int32
	var all sync.WaitGroup
	for range n {
		all.Go(func() {
			if errors.Is(call(), want) {
				count.Add(1)
			}
		})
	}
	all.Wait()
	return int(count.Load())
}

func TestEachCodeOfTheAppWorksOnce(t *testing.T) {
	r := newFixture(t)
	a := r.enrol()
	r.is(r.try("phone", r.code(a, -2)), account.ErrCode)
	r.is(r.try("phone", r.code(a, 2)), account.ErrCode)
	r.ok(r.try("phone", r.code(a, -1)))
	wide := strings.Map(func(digit rune) rune { return digit - '0' + '０' }, r.code(a, 1))
	r.ok(r.try("phone", " "+wide[:9]+" "+wide[9:]+"\n"))
	r.is(r.try("phone", r.code(a, 0)), account.ErrCode) // older than the last one taken
	r.pass(time.Minute)
	for _, code := range []string{r.code(a, 0), strings.ToUpper(a.recovery[0])} {
		if n := atOnce(8, nil, func() error { return r.try("phone", code) }); n != 1 {
			t.Errorf("%s worked %d times", code, n)
		}
	}
}

func TestMailedCodes(t *testing.T) {
	r := newFixture(t)
	token, code := r.await("phone")
	r.is(r.answer(token, "another browser", code), account.ErrStale)
	r.is(r.answer(token, "phone", ""), account.ErrCode)
	r.ok(r.answer(token, "phone", code))
	r.ok(r.ForgetDevice(t.Context(), r.logIn(usual("laptop")), r.id("phone")))
	r.is(r.answer(token, "phone", code), account.ErrStale)

	token, code = r.await("phone")
	if n := atOnce(30, account.ErrCode, func() error { return r.answer(token, "phone", wrong) }); n != 5 {
		t.Errorf("%d guesses were checked, want 5", n)
	}
	r.is(r.answer(token, "phone", code), account.ErrStale)

	token, code = r.await("phone")
	r.pass(account.PendingLife)
	r.is(r.answer(token, "phone", code), account.ErrStale)

	r.open(usual("laptop"))
	if n := atOnce(20, nil, func() error { _, _, err := r.begin("phone"); return err }); n != 7 {
		t.Errorf("%d more codes were mailed, want the hour's 7", n)
	}
	r.await("laptop") // the owner's device has a count of its own
}

func TestAStrangersWrongCodesDoNotStopTheOwner(t *testing.T) {
	r := newFixture(t)
	a := r.enrol()
	for i := range 20 {
		r.is(r.try(fmt.Sprint(i), wrong), account.ErrCode)
	}
	r.is(r.try("phone", r.code(a, 0)), account.ErrTooManyCodes)
	for id, e := range r.gate.attempts {
		if e.MFA != login.MFAFailed {
			t.Errorf("attempt %s reached the gate with mfa %q", id, e.MFA)
		}
	}
	r.ok(r.try("laptop", r.code(a, 0)))
	// Whoever reads the mail can reset the password, and gets no more guesses by it.
	r.ok(r.redeem(account.Reset, r.ask(account.Reset, ada), "phone"))
	r.is(r.try("phone", r.code(a, 1)), account.ErrTooManyCodes)
	r.ok(r.try("phone", a.recovery[0]))
}

func TestASessionCannotGuessItsWayPastTheApp(t *testing.T) {
	r := newFixture(t)
	a := r.enrol()
	for range 10 {
		l := r.logIn(usual("laptop"))
		r.is(r.turnOffTOTP(l, wrong), account.ErrCode)
		_, _, err := r.RenewRecovery(t.Context(), l, wrong)
		r.is(err, account.ErrCode)
	}
	r.is(r.turnOffTOTP(r.logIn(usual("laptop")), r.code(a, 0)), account.ErrTooManyCodes)

	r.pass(24 * time.Hour)
	l := r.logIn(usual("laptop"))
	renewed, _, err := r.RenewRecovery(t.Context(), l, r.code(a, 0))
	r.ok(err)
	r.is(r.turnOffTOTP(l, a.recovery[0]), account.ErrCode)
	r.ok(r.turnOffTOTP(l, renewed[0]))
	if r.user().HasTOTP() {
		t.Error("it is still on")
	}
}

func TestNoLinkReplacesTheApp(t *testing.T) {
	r := newFixture(t)
	r.open(usual("phone"))
	r.enrol()
	for _, purpose := range []account.Purpose{account.Admit, account.Confirm, account.Reset} {
		r.ok(r.redeem(purpose, r.ask(purpose, ada), "phone"))
		if _, mailed := r.await("phone"); mailed != "" || !r.asked("phone") {
			t.Errorf("after the link %s, the app is not asked for", purpose)
		}
	}
}

func TestEnrolmentNeedsARightCodeInTime(t *testing.T) {
	r := newFixture(t)
	token := r.open(usual("laptop"))
	r.ok(r.BeginTOTP(t.Context(), r.resume(token)))
	key, err := r.Enrollment(r.resume(token), "example.com")
	r.ok(err)
	_, _, err = r.FinishTOTP(t.Context(), r.resume(token), wrong)
	r.is(err, account.ErrCode)
	r.pass(15 * time.Minute)
	if _, _, err = r.FinishTOTP(t.Context(), r.resume(token), r.code(app{secret: key.Secret()}, 0)); err == nil || r.user().HasTOTP() {
		t.Error("it is on")
	}
}

func TestTheStoreHoldsNoSecret(t *testing.T) {
	r := newFixture(t)
	a := r.enrol()
	raw, err := base32.StdEncoding.DecodeString(a.secret)
	r.ok(err)
	stored, err := json.Marshal(r.user())
	r.ok(err)
	_, session, _ := strings.Cut(a.session, ".")
	for _, secret := range []string{a.secret, base64.RawStdEncoding.EncodeToString(raw[:18]), session, a.recovery[0], strings.ReplaceAll(a.recovery[0], "-", "")} {
		if strings.Contains(string(stored), secret) {
			t.Errorf("%s is in %s", secret, stored)
		}
	}

	r.ok(r.RegisterKey(t.Context()))
	r.ok(r.CheckKey(t.Context()))
	if affected, err := r.AcceptKey(t.Context()); len(affected) != 0 || err != nil {
		t.Errorf("the right key affects %v, %v", affected, err)
	}
	r.Key = account.NewKey("another key")
	r.ok(r.RegisterKey(t.Context()))
	r.is(r.CheckKey(t.Context()), account.ErrKeyMismatch)
	if affected, err := r.AcceptKey(t.Context()); len(affected) != 1 || err != nil {
		t.Errorf("another key affects %v, %v", affected, err)
	}
	r.ok(r.CheckKey(t.Context()))
	r.is(r.try("phone", r.code(a, 0)), account.ErrOtherKey)
	r.ok(r.try("phone", a.recovery[0]))
	r.ok(r.turnOffTOTP(r.logIn(usual("phone")), a.recovery[1]))
}

func TestServersThatStartTogetherShareOneKeyFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	var mu sync.Mutex
	keys := map[string]bool{}
	loaded := atOnce(8, nil, func() error {
		key, err := account.LoadKey(path)
		if err == nil {
			mu.Lock()
			defer mu.Unlock()
			keys[string(key.Derive("any"))] = true
		}
		return err
	})
	if files, _ := os.ReadDir(filepath.Dir(path)); loaded != 8 || len(keys) != 1 || len(files) != 1 {
		t.Errorf("%d loaded %d keys, from %d files", loaded, len(keys), len(files))
	}
	if err := os.Truncate(path, 3); err != nil {
		t.Fatal(err)
	}
	if _, err := account.LoadKey(path); err == nil || !strings.Contains(err.Error(), "holds no key") {
		t.Errorf("a damaged file gives %v", err)
	}
}
