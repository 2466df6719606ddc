package respond

import (
	"context"
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// PermanentError is a refusal that trying again will not mend. Any error of a
// responder that is neither this nor a [SkipError] is retried. No responder's
// error may hold a secret: errors are logged, stored and shown.
type PermanentError struct{ Err error }

func (e *PermanentError) Error() string { return e.Err.Error() }
func (e *PermanentError) Unwrap() error { return e.Err }

// SkipError says, in words for an operator, why an action must not or cannot apply.
type SkipError struct{ Reason string }

func (e *SkipError) Error() string { return e.Reason }

// IAMUser is a user of one AWS account.
type IAMUser struct {
	Account string `json:"account"`
	Name    string `json:"user"`
}

// Denial is the policy of one lock.
type Denial struct {
	Until   time.Time // the policy stops denying at this time by itself
	Profile Profile
	// Spare lists, for [SpareKnown], the networks to exempt, the most valued
	// first. Those that do not fit into the policy are left off from the end.
	Spare []netip.Prefix
}

// IAM changes IAM users. Calling a method twice does no more than calling it once.
type IAM interface {
	// Vet changes nothing. It gives a [SkipError] for a user who must not or
	// cannot be locked: one in an account that there is no role for, one whose
	// full ARN is protected, or the identity that Knockwatch itself runs as.
	Vet(ctx context.Context, user IAMUser) error
	// Deny attaches the lock's policy and tells how many of Spare it exempts.
	Deny(ctx context.Context, user IAMUser, denial Denial) (spared int, err error)
	// Undeny removes that policy. A policy or user that is gone is no error.
	Undeny(ctx context.Context, user IAMUser) error
	// ActiveKeys lists the ids of the user's active access keys.
	ActiveKeys(ctx context.Context, user IAMUser) ([]string, error)
	// DisableKeys and EnableKeys pass over keys that no longer exist.
	DisableKeys(ctx context.Context, user IAMUser, ids []string) error
	EnableKeys(ctx context.Context, user IAMUser, ids []string) error
	// RevokeSessions denies, up to until, the temporary credentials that were
	// issued before issuedBefore. It uses a policy of its own, which outlives a lock.
	RevokeSessions(ctx context.Context, user IAMUser, issuedBefore, until time.Time) error
	// ClearRevocation removes that policy. A policy or user that is gone is no error.
	ClearRevocation(ctx context.Context, user IAMUser) error
	// DeleteLoginProfile removes the console password for good.
	DeleteLoginProfile(ctx context.Context, user IAMUser) error
}

// Firewall mirrors the stored list of blocks.
type Firewall interface {
	// Sync makes Knockwatch's entries equal to want, which is newest first, and
	// leaves other writers' entries alone. It returns those of want that it
	// found no room for: the oldest, or all of an IP version that has no set.
	// With an error, left is all that is not known to be in WAF.
	Sync(ctx context.Context, want []netip.Prefix, ledger Ledger) (left []netip.Prefix, err error)
}

// Ledger remembers which entries of each IP set Knockwatch made. An entry is
// claimed before it is written and released after it is removed, so that a
// crash in between never strands one.
type Ledger interface {
	Owned(ctx context.Context, set string) ([]netip.Prefix, error)
	Claim(ctx context.Context, set string, entries []netip.Prefix) error
	Release(ctx context.Context, set string, entries []netip.Prefix) error
}

// Directory finds Identity Center users.
type Directory interface {
	// Email gives the primary address of the user with that UserID or, lacking
	// one, that name; or a [SkipError] when there is no such user or address.
	Email(ctx context.Context, user login.Principal) (string, error)
}

// Mailer writes to the owners of accounts.
type Mailer interface {
	// Warn tells the owner of failed sign-ins. The same id gives the same Message-ID.
	Warn(ctx context.Context, id, to string, inc incident.Incident) error
}

// Notice is one message to the operators, with everything that a burst brought.
type Notice struct {
	// ID stays the same when the notice is sent again.
	ID    string       `json:"id"`
	Items []NoticeItem `json:"items"` // worst first, never empty
}

// NoticeItem is a new incident or, with Problem, something that went wrong in
// answering one.
type NoticeItem struct {
	Incident incident.Incident `json:"incident"`
	Problem  string            `json:"problem,omitempty"`
	Advice   string            `json:"-"` // of the incident's rule
}

// Notifier is one channel to the operators.
type Notifier interface {
	Notify(ctx context.Context, notice Notice) error
}

// Checker is a responder that can try its settings without changing anything.
type Checker interface {
	// Check returns one result for each thing it tried.
	Check(ctx context.Context) []CheckResult
}

// CheckResult is one line of "config check --connect".
type CheckResult struct {
	What string // such as "IP set blocked-v4 can be read"
	Err  error  // names what is missing and how to mend it; nil when all is well
}
