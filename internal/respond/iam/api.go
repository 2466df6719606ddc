package iam

import (
	"context"
	"net/netip"
	"time"
)

// User is an IAM user of one AWS account.
type User struct {
	Account string `json:"account"`
	Name    string `json:"user"`
}

// Denial is the policy of one lock.
type Denial struct {
	Until   time.Time // the policy stops denying at this time by itself
	Profile string
	// Spare lists the networks that [SpareKnown] exempts, the most important first.
	// Those that do not fit into the policy are left off the end.
	Spare []netip.Prefix
}

// API is the calls that change IAM users. [Client] makes them, and the Lambda
// wraps it. Calling a method twice does no more than calling it once.
type API interface {
	// Verify changes nothing. It returns a [respond.SkipError] for a user who cannot
	// or must not be locked: one in an AWS account that there is no role for, one
	// whose full ARN is protected, or the user that Knockwatch itself runs as.
	Verify(ctx context.Context, user User) error
	// Deny attaches the lock's policy, and returns how many of Spare it exempts.
	Deny(ctx context.Context, user User, denial Denial) (spared int, err error)
	// Undeny removes that policy. It is not an error if the policy or the user is gone.
	Undeny(ctx context.Context, user User) error
	// ActiveKeys lists the ids of the user's active access keys.
	ActiveKeys(ctx context.Context, user User) ([]string, error)
	// DisableKeys and EnableKeys ignore keys that no longer exist.
	DisableKeys(ctx context.Context, user User, ids []string) error
	EnableKeys(ctx context.Context, user User, ids []string) error
	// RevokeSessions denies, up to until, the temporary credentials that were issued
	// before issuedBefore. It uses a policy of its own, which outlives a lock.
	RevokeSessions(ctx context.Context, user User, issuedBefore, until time.Time) error
	// ClearRevocation removes that policy. It is not an error if the policy or the user is gone.
	ClearRevocation(ctx context.Context, user User) error
	// DeleteLoginProfile removes the console password for good.
	DeleteLoginProfile(ctx context.Context, user User) error
}
