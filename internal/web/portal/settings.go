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

// maxRechecks limits wrong passwords per session and hour, so a stolen session cannot keep guessing.
const maxRechecks = 10

// withPassword runs change if the form's field "current" holds the user's password.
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
	right, err := v.Hasher.Verify(v.ctx, v.User.Password, v.field("current"))
	if err != nil {
		return err
	}
	if !right {
		return account.Refusal("that is not your current password")
	}
	changeErr := change()
	if account.FailedFactor(changeErr) {
		e := v.event(v.User.Email)
		e.Device = v.User.Session.Device
		if err := v.flow.ReportFailedFactor(v.ctx, &v.User.Person, e); err != nil {
			return err
		}
	}
	// The password was right, so a refused change, such as a weak new password, is not a guess.
	if err := v.Accounts.ResetThrottle(v.ctx, what...); err != nil {
		v.Log.Error("cannot reset the count of wrong passwords", "error", err) // a change that was made must still be shown
	}
	return changeErr
}

func (v *visit) reauthenticate() error {
	return v.withPassword(func() error {
		tokens, err := v.Accounts.Reauthenticate(v.ctx, v.User.Login, v.field("code"))
		if err != nil {
			return err
		}
		v.renewTokens(tokens)
		return v.continueToNext(v.User.User)
	})
}

func (v *visit) changePassword() error {
	return v.withPassword(func() error {
		hash, err := v.hashNewPassword(v.User.Email, v.User.User)
		if err != nil {
			return err
		}
		tokens, err := v.Accounts.ChangePassword(v.ctx, v.User.Login, hash)
		if err != nil {
			return err
		}
		v.renewTokens(tokens)
		if v.Next != "" {
			return v.redirect(v.Next)
		}
		return v.redirect("/account", "done", "password")
	})
}

// showInterval keeps the user's choice when the form is shown again. Otherwise
// correcting the password would save the old choice.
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
		days, _ = strconv.Atoi(strings.TrimSpace(v.field("days")))
		if days == 0 {
			days = -1 // refused below, like any other invalid number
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

var groupOfFour = regexp.MustCompile(`.{4}`)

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
		strings.Join(groupOfFour.FindAllString(key.Secret(), -1), " "),
	})
}

func (v *visit) finishTOTP() error {
	codes, tokens, err := v.Accounts.FinishTOTP(v.ctx, v.User.Login, v.field("code"))
	if err != nil {
		return err
	}
	v.renewTokens(tokens)
	v.Notice = "Two-step sign-in is on."
	return v.render("codes", codes)
}

func (v *visit) renewRecovery() error {
	return v.withPassword(func() error {
		codes, tokens, err := v.Accounts.RenewRecovery(v.ctx, v.User.Login, v.field("code"))
		if err != nil {
			return err
		}
		v.renewTokens(tokens)
		return v.render("codes", codes)
	})
}

func (v *visit) turnOffTOTP() error {
	return v.withPassword(func() error {
		tokens, err := v.Accounts.TurnOffTOTP(v.ctx, v.User.Login, v.field("code"))
		if err != nil {
			return err
		}
		v.renewTokens(tokens)
		return v.redirect("/account", "done", "totp-off")
	})
}

func (v *visit) askConfirmation() error {
	if err := v.mailLink(account.Confirm, v.User.Email, false); err != nil {
		return err
	}
	if v.PasswordDue() { // the account page would redirect, and lose the notice
		return v.redirect(reauthPath, "done", "mailed")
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
