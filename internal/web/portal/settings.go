package portal

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"html/template"
	"image/png"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/account"
)

// maxRechecks in an hour may fail in one session, so a stolen one cannot guess on.
const maxRechecks = 10

// withPassword makes a change once the form's field "current" holds the password.
func (v *visit) withPassword(change func() error) error {
	leave, err := v.joinHashQueue(v.User.Email)
	if err != nil {
		return err
	}
	defer leave()
	what := []string{"recheck", v.User.Session.ID}
	if err := v.Accounts.Throttle(v.ctx, maxRechecks, time.Hour, what...); err != nil {
		return err
	}
	if right, err := v.Hasher.Verify(v.ctx, v.User.Password, v.field("current")); err != nil {
		return err
	} else if !right {
		return account.Refusal("that is not your current password")
	}
	if err := change(); err != nil {
		return err
	}
	if err := v.Accounts.Forgive(v.ctx, what...); err != nil {
		v.Log.Error("cannot clear a count of tries", "error", err) // the change is made, and must be shown
	}
	return nil
}

func (v *visit) changePassword() error {
	if v.field("password") == v.field("current") {
		return account.Refusal("the new password must differ from the old one")
	}
	hash, err := v.newPassword(v.User.Email)
	if err != nil {
		return err
	}
	var token string
	if err := v.withPassword(func() (err error) {
		token, err = v.Accounts.ChangePassword(v.ctx, v.User.Login, hash)
		return err
	}); err != nil {
		return err
	}
	v.setCookie(v.w, sessionCookie, token, v.Accounts.Lifetime)
	v.notify(v.User.Email, passwordLetter)
	if v.Next != "" {
		return v.redirect(v.Next)
	}
	return v.redirect("/account", "done", "password")
}

// showInterval keeps what was chosen when the form comes back, or correcting the
// password would save the old choice.
func (v *visit) showInterval() error {
	choice := struct {
		Ask  bool
		Days string
	}{v.User.ChangeDays > 0, strconv.Itoa(cmp.Or(v.User.ChangeDays, 90))}
	if v.r.PostForm.Has("ask") {
		choice.Ask, choice.Days = v.field("ask") != "never", v.field("days")
	}
	return v.render("interval", choice)
}

func (v *visit) setInterval() error {
	days := 0
	if v.field("ask") != "never" {
		if days, _ = strconv.Atoi(strings.TrimSpace(v.field("days"))); days == 0 {
			days = -1 // refused below, in the same words as any other wrong number
		}
	}
	if err := v.withPassword(func() error { return v.Accounts.SetChangeDays(v.ctx, v.User.Login, days) }); err != nil {
		return err
	}
	return v.redirect("/account", "done", "interval")
}

func (v *visit) beginTOTP() error {
	if err := v.withPassword(func() error { return v.Accounts.BeginTOTP(v.ctx, v.User.Login) }); err != nil {
		return err
	}
	return v.redirect("/account/totp/app")
}

var fours = regexp.MustCompile(`.{4}`)

func (v *visit) showEnrollment() error {
	key, err := v.Accounts.Enrollment(v.User.Login, strings.ReplaceAll(v.site.Hostname(), ":", ""))
	if err != nil {
		return err
	}
	if key == nil {
		return v.redirect("/account/totp")
	}
	var qr bytes.Buffer
	image, err := key.Image(400, 400)
	if err == nil {
		err = png.Encode(&qr, image)
	}
	if err != nil {
		return err
	}
	return v.render("totp-app", struct {
		QR, Link template.URL
		Secret   string
	}{
		template.URL("data:image/png;base64," + base64.StdEncoding.EncodeToString(qr.Bytes())), template.URL(key.URL()),
		strings.Join(fours.FindAllString(key.Secret(), -1), " "),
	})
}

func (v *visit) finishTOTP() error {
	codes, err := v.Accounts.FinishTOTP(v.ctx, v.User.Login, v.field("code"))
	if err != nil {
		return err
	}
	v.notify(v.User.Email, totpOnLetter)
	v.Notice = "Two-step sign-in is on."
	return v.render("codes", codes)
}

func (v *visit) renewRecovery() error {
	var codes []string
	if err := v.withPassword(func() (err error) {
		codes, err = v.Accounts.RenewRecovery(v.ctx, v.User.Login, v.field("code"))
		return err
	}); err != nil {
		return err
	}
	v.notify(v.User.Email, recoveryLetter)
	return v.render("codes", codes)
}

func (v *visit) turnOffTOTP() error {
	if err := v.withPassword(func() error { return v.Accounts.TurnOffTOTP(v.ctx, v.User.Login, v.field("code")) }); err != nil {
		return err
	}
	v.notify(v.User.Email, totpOffLetter)
	return v.redirect("/account", "done", "totp-off")
}

func (v *visit) askConfirmation() error {
	if err := v.mailLink(account.Confirm, v.User.Email); err != nil {
		return err
	}
	return v.redirect("/account", "done", "mailed")
}

func (v *visit) endSession() error {
	if err := v.Accounts.EndSession(v.ctx, v.User.Login, v.field("id")); err != nil {
		return err
	}
	return v.redirect("/account", "done", "session")
}

func (v *visit) forgetDevice() error {
	if err := v.Accounts.ForgetDevice(v.ctx, v.User.Login, v.field("id")); err != nil {
		return err
	}
	return v.redirect("/account", "done", "device")
}
