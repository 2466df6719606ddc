package iam_test

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/retry"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
)

const (
	own, other = awsfake.Account, "444455556666"
	home, away = "192.0.2.1", "203.0.113.9"
)

type request = awsfake.Request

var alice = iam.User{Account: own, Name: "alice"}

func client(fake *awsfake.Server, settings iam.Config) *iam.Client {
	config := fake.Config()
	config.Retryer = func() aws.Retryer { return retry.AddWithMaxBackoffDelay(retry.NewStandard(), time.Millisecond) }
	settings.PolicyName = "lock"
	return iam.New(config, settings)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// verdict formats an error with how the worker would treat it.
func verdict(err error) string {
	if _, ok := errors.AsType[*respond.SkipError](err); ok {
		return "skip: " + err.Error()
	} else if _, ok := errors.AsType[*respond.PermanentError](err); ok {
		return "fail: " + err.Error()
	} else if err != nil {
		return "retry: " + err.Error()
	}
	return "ok"
}

func expect(t *testing.T, err error, pattern string) {
	t.Helper()
	if !(iam.Globs{pattern}).Match(verdict(err)) {
		t.Errorf("got %q, want %q", verdict(err), pattern)
	}
}

func denial(profile string, spare ...string) iam.Denial {
	d := iam.Denial{Until: time.Now().Add(time.Hour), Profile: profile}
	for _, network := range spare {
		d.Spare = append(d.Spare, netip.MustParsePrefix(network))
	}
	return d
}

func TestWhatALockDenies(t *testing.T) {
	requests := map[rune]request{
		'a': {SourceIP: away}, 'h': {SourceIP: home}, '6': {SourceIP: "2001:db8::7"}, 's': {SourceIP: away, ViaService: true},
		'v': {VPCSourceIP: "10.1.2.3"}, 'w': {VPCSourceIP: "172.16.0.1"}, 'l': {SourceIP: away, At: time.Now().Add(61 * time.Minute)},
	}
	for denied, d := range map[string]iam.Denial{
		"ah6svw": denial(iam.DenyAll),
		"ah6vw":  denial(iam.SpareKnown),
		"avw":    denial(iam.SpareKnown, home+"/32", "2001:db8::/64"),
		"a6w":    denial(iam.SpareKnown, home+"/32", "10.0.0.0/8"),
	} {
		fake := awsfake.Start(t)
		fake.PutUser(awsfake.User{Name: "Alice"})
		c := client(fake, iam.Config{})
		for range 2 {
			_, err := c.Deny(t.Context(), alice, d)
			must(t, err)
		}
		for name, r := range requests {
			if got := fake.User(own, "alice").Denies(r); got != strings.ContainsRune(denied, name) {
				t.Errorf("%+v: denies %+v = %t", d, r, got)
			}
		}
		must(t, errors.Join(c.Undeny(t.Context(), alice), c.Undeny(t.Context(), alice)))
		if left := fake.User(own, "alice").Policies; len(left) != 0 {
			t.Errorf("policies = %v", left)
		}
	}
}

func TestTheSpareListShrinksToFit(t *testing.T) {
	d := denial(iam.SpareKnown, home+"/32")
	for i := range 300 {
		d.Spare = append(d.Spare, netip.MustParsePrefix(fmt.Sprintf("2001:db8:1:%x::/64", i+0x1000)))
	}
	for _, c := range []struct {
		taken, least int
		blind        bool
	}{{100, 60, false}, {1200, 14, false}, {1200, 7, true}, {1800, 1, false}, {1800, 1, true}, {1850, 0, false}} {
		fake := awsfake.Start(t)
		fake.PutUser(awsfake.User{Name: "alice", Policies: map[string]string{"a": awsfake.Filler(c.taken)}})
		if c.blind {
			fake.Forbid("iam:ListUserPolicies")
		}
		iam := client(fake, iam.Config{RevokeSessions: true})
		spared, err := iam.Deny(t.Context(), alice, d)
		user := fake.User(own, "alice")
		if c.least == 0 { // a policy that spared nobody would have fitted
			expect(t, err, "fail: the user's inline policies are full*")
			if len(user.Policies) != 1 {
				t.Errorf("%+v: policies = %v", c, user.Policies)
			}
			continue
		}
		must(t, err)
		last, next := d.Spare[spared-1].Addr().String(), d.Spare[spared].Addr().String()
		if spared < c.least || user.Denies(request{SourceIP: home}) || user.Denies(request{SourceIP: last}) || !user.Denies(request{SourceIP: next}) {
			t.Errorf("%+v: spared %d with %s", c, spared, user.Policies["lock"])
		}
		if spared > 1 && !c.blind {
			must(t, iam.RevokeSessions(t.Context(), alice, time.Now(), d.Until))
		}
	}
}

func TestVerify(t *testing.T) {
	fake := awsfake.Start(t)
	for _, u := range []awsfake.User{{Name: "alice"}, {Name: "bob", Path: "/break-glass/"}, {Name: "Watcher", Path: "/bots/"}, {Account: other, Name: "watcher"}} {
		fake.PutUser(u)
	}
	fake.RunAs(fake.User(own, "watcher").ARN())
	c := client(fake, iam.Config{
		Protected: iam.Globs{"arn:aws:iam::*:user/break-glass/*"},
		Accounts:  map[string]string{other: fake.AddRole(other, "reach"), "777788889999": "arn:aws:iam::777788889999:role/gone"},
	})
	for user, want := range map[string]string{
		own + "/alice": "ok", other + "/watcher": "ok",
		own + "/bob": "skip: *protected", own + "/WATCHER": "skip: Knockwatch itself*", own + "/carol": "skip: *no such user",
		own + "/": "fail: *no name", "999900001111/alice": "skip: *no role*", "777788889999/alice": "fail: *allow sts:AssumeRole",
	} {
		account, name, _ := strings.Cut(user, "/")
		expect(t, c.Verify(t.Context(), iam.User{Account: account, Name: name}), want)
	}
	fake.Forbid("iam:GetUser")
	expect(t, c.Verify(t.Context(), alice), "fail: *allow iam:GetUser")
	if changes := fake.Changes(); len(changes) > 0 {
		t.Errorf("changes = %v", changes)
	}
}

func TestNoCallReachesTheWrongUser(t *testing.T) {
	fake := awsfake.Start(t)
	fake.PutUser(awsfake.User{Name: "alice"})
	fake.PutUser(awsfake.User{Account: other, Name: "alice"})
	c, ctx, keys := client(fake, iam.Config{}), t.Context(), []string{"k"}
	for _, u := range []iam.User{{Account: other, Name: "alice"}, {Account: own}, {Name: "alice"}} {
		_, denyErr := c.Deny(ctx, u, denial(iam.DenyAll))
		_, keysErr := c.ActiveKeys(ctx, u)
		for _, err := range []error{
			denyErr, keysErr, c.Undeny(ctx, u), c.DisableKeys(ctx, u, keys), c.EnableKeys(ctx, u, keys),
			c.RevokeSessions(ctx, u, time.Now(), time.Now()), c.ClearRevocation(ctx, u), c.DeleteLoginProfile(ctx, u),
		} {
			expect(t, err, "fail: *")
		}
	}
	if calls := fake.Calls(); len(calls) != 1 || calls[0].Service != "sts" {
		t.Errorf("calls = %v", calls)
	}

	c = client(fake, iam.Config{Accounts: map[string]string{other: fake.AddRole(other, "reach")}})
	_, err := c.Deny(ctx, iam.User{Account: other, Name: "alice"}, denial(iam.DenyAll))
	must(t, err)
	if fake.User(own, "alice").Denies(request{}) || !fake.User(other, "alice").Denies(request{}) {
		t.Error("the lock is in the wrong account")
	}
}

func TestNewCredentialsAreIdentifiedAgain(t *testing.T) {
	fake, keyID := awsfake.Start(t), "first"
	fake.PutUser(awsfake.User{Name: "alice"})
	config := fake.Config()
	config.Credentials = aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
		return aws.Credentials{AccessKeyID: keyID, SecretAccessKey: "x"}, nil
	})
	c := iam.New(config, iam.Config{})
	expect(t, c.Verify(t.Context(), alice), "ok")
	keyID = "second"
	fake.RunAs("arn:aws:iam::" + other + ":user/someone")
	expect(t, c.Verify(t.Context(), alice), "skip: *no role*")
}

func TestOptIns(t *testing.T) {
	fake := awsfake.Start(t)
	fake.PutUser(awsfake.User{Name: "alice", Password: true, Keys: map[string]bool{"a": true, "b": false, "c": true}})
	c, ctx, now := client(fake, iam.Config{}), t.Context(), time.Now()
	keys, err := c.ActiveKeys(ctx, alice)
	must(t, errors.Join(err, c.DisableKeys(ctx, alice, keys)))
	disabled := fmt.Sprint(fake.User(own, "alice").Keys)
	must(t, c.EnableKeys(ctx, alice, append([]string{"deleted"}, keys...)))
	if got := fmt.Sprint(disabled, fake.User(own, "alice").Keys); got != "map[a:false b:false c:false]map[a:true b:false c:true]" {
		t.Errorf("keys = %s", got)
	}

	must(t, errors.Join(c.RevokeSessions(ctx, alice, now, now.Add(time.Hour)), c.Undeny(ctx, alice)))
	u, old := fake.User(own, "alice"), now.Add(-time.Minute)
	if !u.Denies(request{TokenIssued: old}) || u.Denies(request{}) || u.Denies(request{TokenIssued: now.Add(time.Minute)}) ||
		u.Denies(request{TokenIssued: old, At: now.Add(2 * time.Hour)}) {
		t.Errorf("policies = %v", u.Policies)
	}
	must(t, errors.Join(c.ClearRevocation(ctx, alice), c.DeleteLoginProfile(ctx, alice), c.DeleteLoginProfile(ctx, alice)))
	if u = fake.User(own, "alice"); u.Password || len(u.Policies) > 0 {
		t.Errorf("user = %+v", u)
	}
	fake.DeleteUser(own, "alice")
	must(t, errors.Join(c.Undeny(ctx, alice), c.EnableKeys(ctx, alice, keys)))
}

func TestOnlyPermanentErrorsAreNotRetried(t *testing.T) {
	fake := awsfake.Start(t)
	for refusal, want := range map[*awsfake.Error]string{
		awsfake.Throttled: "retry: iam:DeleteUserPolicy: ThrottlingException: Rate exceeded", awsfake.Unavailable: "retry: *",
		{Status: 403, Code: "ExpiredToken"}: "retry: *", awsfake.AccessDenied: "fail: *; allow iam:DeleteUserPolicy",
	} {
		fix := fake.Fail("iam:DeleteUserPolicy", refusal)
		expect(t, client(fake, iam.Config{}).Undeny(t.Context(), alice), want)
		fix()
	}
}

func TestAUsersPathIsNeededOnlyWhereItCouldProtect(t *testing.T) {
	fake := awsfake.Start(t)
	fake.PutUser(awsfake.User{Name: "alice"})
	verify := func(pattern string) error {
		return client(fake, iam.Config{Protected: iam.Globs{pattern}}).Verify(t.Context(), alice)
	}
	fix := fake.Fail("iam:GetUser", awsfake.AccessDenied)
	for _, pattern := range []string{"admin", "ci-*", "*-admin", "arn:aws:iam::*:user/admin", "arn:aws:iam::" + other + ":user/*"} {
		expect(t, verify(pattern), "ok")
	}
	for _, pattern := range []string{"*glass*", "ARN:aws:iam::*:user/ops*", "*/ops/Alice", "*/ops/al?ce", "arn:aws:iam::" + own + ":user/ops/alice"} {
		expect(t, verify(pattern), "fail: *allow iam:GetUser")
	}
	fix()
	fake.Fail("iam:GetUser", &awsfake.Error{Status: 400, Code: "InvalidAction"})
	expect(t, verify("*glass*"), "ok")
}
