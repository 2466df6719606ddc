package account

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	outboxList = "account-mail"
	// A notice that cannot be sent is tried every noticeRetry, for noticeLife.
	noticeRetry = 5 * time.Minute
	noticeLife  = 7 * duration.Day
	noticeBatch = 100
)

// Notice is a mail that reports a change to an account. It holds no secret, so it
// can wait in the store. That is how a command's changes get mailed by the server.
type Notice struct {
	Subject string `json:"subject"`
	Text    string `json:"text"`
	Advice  string `json:"advice"`
}

const (
	ifNotYou     = `If that was not you, choose "Forgot your password?" on the sign-in page now, and tell whoever runs the site.`
	ifUnexpected = "If you did not expect this, tell whoever runs the site now."
)

var (
	passwordNotice     = Notice{"Your password was changed", "The password of your account has just been changed.", ifNotYou}
	totpOnNotice       = Notice{"Two-step sign-in is on", "An authenticator app has just been set up for your account.", ifNotYou}
	totpOffNotice      = Notice{"Two-step sign-in is off", "The authenticator app has just been removed from your account.", ifNotYou}
	newRecoveryNotice  = Notice{"You have new recovery codes", "Your old recovery codes have just been replaced with new ones.", ifNotYou}
	recoveryUsedNotice = Notice{
		"A recovery code was used", "A recovery code was just used on your account. Your other devices are signed out and no longer trusted.", ifNotYou,
	}
	totpRemovedNotice = Notice{
		"Two-step sign-in is off", "An administrator has removed the authenticator app from your account, and signed you out everywhere.", ifUnexpected,
	}
	notAdminNotice = Notice{"You are no longer an admin", "Your admin account has been given another role, disabled or deleted.", ifUnexpected}
)

// queuedNotice is a notice in the outbox.
type queuedNotice struct {
	Notice
	ID      string    `json:"id"`
	To      string    `json:"to"`
	Expires time.Time `json:"expires"`
	// Claimed is when a server last began to send it.
	Claimed time.Time `json:"claimed,omitzero"`
}

func (n *queuedNotice) key() string { return outboxList + "/" + n.ID }

// put sorts the notices that have been tried last, so that they hold up no new one.
func (n *queuedNotice) put(tx *store.Tx) {
	store.Put(tx, n.key(), n, store.Options{Expires: n.Expires, List: outboxList, Sort: n.Claimed.UTC().Format(time.RFC3339) + n.ID})
}

// notify queues a notice in the transaction of the change that it reports.
func notify(tx *store.Tx, to string, n Notice) {
	queued := queuedNotice{Notice: n, ID: store.SortTime(tx.Now) + rand.Text(), To: to, Expires: tx.Now.Add(noticeLife)}
	queued.put(tx)
}

// NotifyAdmins mails every admin the description of a change to users, roles or tokens.
// The change has already been made, so this goes on even if ctx has ended.
func (a *Accounts) NotifyAdmins(ctx context.Context, description string) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Minute)
	defer cancel()
	users, err := a.List(ctx, "", 0)
	n := Notice{"Users or tokens were changed", description, "If you did not expect this, check the audit trail in the dashboard now."}
	for _, u := range users {
		if u.activeAdmin() {
			err = errors.Join(err, a.DB.Update(ctx, func(tx *store.Tx) error {
				notify(tx, u.Email, n)
				return nil
			}))
		}
	}
	return err
}

// SendNotices sends the notices that are due. Several servers may call it at once.
func (a *Accounts) SendNotices(ctx context.Context, send func(ctx context.Context, to string, n Notice) error) error {
	queued, err := store.List[queuedNotice](ctx, a.DB, store.ListQuery{List: outboxList, Limit: noticeBatch})
	if err != nil {
		return err
	}
	for _, n := range queued {
		if within(a.DB.Now(), n.Claimed, noticeRetry) {
			continue
		}
		claimed, err := store.Do(ctx, a.DB, func(tx *store.Tx) (bool, error) {
			stored, found := store.Get[queuedNotice](tx, n.key())
			if !found || !stored.Claimed.Equal(n.Claimed) {
				return false, nil
			}
			stored.Claimed = tx.Now
			stored.put(tx)
			return true, nil
		})
		if err != nil {
			return err
		}
		if !claimed {
			continue
		}
		if err := send(ctx, n.To, n.Notice); err != nil {
			return err
		}
		err = a.DB.Update(context.WithoutCancel(ctx), func(tx *store.Tx) error {
			tx.Delete(n.key())
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}
