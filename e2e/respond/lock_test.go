package respond_test

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake/kumofake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

const streak = "console_failures"

type request = awsfake.Request

func TestThreeFailuresGiveOneLockThatEndsOnTime(t *testing.T) {
	t.Parallel()
	aws := withAlice(t)
	r := serve(t, aws.Env(), enforce, "RESPOND_IAM_DURATION=3s")
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	conn, _, err := websocket.Dial(ctx, r.URL+"/v1/stream?cursor=0", //nolint:bodyclose // the connection owns it
		&websocket.DialOptions{HTTPHeader: http.Header{"Authorization": {"Bearer " + binary.Token}}})
	if err != nil {
		t.Fatal(err)
	}
	defer conn.CloseNow() //nolint:errcheck // the test is over

	r.post(5, signIn{}.record)
	var steps []string
	var end time.Time
	for !slices.Contains(steps, "unlock SUCCEEDED") {
		var update incident.Update
		if err := wsjson.Read(ctx, conn, &update); err != nil {
			t.Fatal(err, steps)
		}
		if a := update.Action; a != nil {
			steps, end = append(steps, fmt.Sprint(a.Kind, " ", a.State)), cmp.Or(end, a.Until)
			if a.Kind == incident.Unlock && a.UpdatedAt.Before(end) {
				t.Errorf("the lock was to last until %v, but %+v", end, a)
			}
		}
	}
	if got := fmt.Sprint(steps); got != "[lock TRIGGERED lock RUNNING lock SUCCEEDED unlock TRIGGERED unlock RUNNING unlock SUCCEEDED]" {
		t.Errorf("the feed had %s", got)
	}
	if got := fmt.Sprint(aws.Changes()); got != "[iam:PutUserPolicy iam:DeleteUserPolicy]" || locked(aws) {
		t.Fatalf("changes = %s", got)
	}
	during := awsfake.User{Policies: map[string]string{policy: aws.Calls("iam:PutUserPolicy")[0].Form.Get("PolicyDocument")}}
	if !during.Denies(request{At: end.Add(-2 * time.Second)}) || during.Denies(request{At: end}) {
		t.Errorf("the lock ends at %v, and its policy is %s", end, during.Policies)
	}
}

func TestObserveModeCallsNothing(t *testing.T) {
	t.Parallel()
	aws := withAlice(t)
	r := serve(t, aws.Env(), "RESPOND_WAF_IPV4_SETS="+aws.AddIPSet(awsfake.IPSet{Name: "v4"}),
		"RESPOND_IAM_DISABLE_KEYS=true", "RESPOND_IAM_REVOKE_SESSIONS=true", "RESPOND_IAM_DELETE_LOGIN_PROFILE=true")
	r.post(10, signIn{}.record)
	r.post(1, signIn{result: "Success"}.record)
	r.await(streak, "lock SKIPPED: respond.iam.mode is observe")
	r.await("new_ip", "revoke_sessions SKIPPED: *observe")
	r.await("ip_failures", "block SUCCEEDED", "waf SKIPPED: respond.waf.mode is observe")
	r.Stop()
	if calls := aws.Calls(); len(calls) > 0 {
		t.Errorf("calls = %v", calls)
	}
}

func TestWhoIsNotLockedAndWhy(t *testing.T) {
	t.Parallel()
	aws, in := withAlice(t), newInbox(t, http.StatusOK)
	for _, u := range []awsfake.User{
		{Name: "ci-deploy"}, {Name: "rescue", Path: "/break-glass/"}, {Name: "old"}, {Name: "watcher"}, {Name: "HIDDEN_DUE_TO_SECURITY_REASONS"},
		{Name: "full", Policies: map[string]string{"big": awsfake.Filler(2000)}},
	} {
		aws.PutUser(u)
	}
	aws.RunAs(aws.User(own, "watcher").ARN())
	r := serve(t, in.asWebhook(aws.Env()), enforce, "RESPOND_IAM_PROTECTED=ci-*,arn:aws:iam::*:user/break-glass/*")
	r.post(10, signIn{identity: iamUser(own, "HIDDEN_DUE_TO_SECURITY_REASONS"), ip: home}.record)
	for want, s := range map[string]signIn{
		"root/* lock SKIPPED: root is never locked":  {identity: `{"type":"Root","accountId":"` + own + `","userName":"alice"}`},
		"ci-deploy lock SKIPPED: *protected":         {identity: iamUser(own, "ci-deploy")},
		"rescue lock SKIPPED: *protected":            {identity: iamUser(own, "rescue")},
		"alice lock SKIPPED: *" + other + "*no role": {identity: iamUser(other, "alice")},
		"old lock SKIPPED: *respond.max_age":         {identity: iamUser(own, "old"), ago: 24 * time.Hour},
		"watcher lock SKIPPED: Knockwatch itself":    {identity: iamUser(own, "watcher")},
		"gone lock SKIPPED: *no such user":           {identity: iamUser(own, "gone")},
		"full lock FAILED: *policies are full":       {identity: iamUser(own, "full")},
	} {
		r.post(3, s.record)
		r.await(streak, want)
	}
	in.await(t, `"problem":"Could not lock iamuser/full for 10m: the user's inline policies are full`)
	if got := r.Incidents("rule=" + streak); len(got) != 8 || len(r.Incidents("resource=ip/"+home)) != 1 {
		t.Errorf("a hidden name should count for its address alone, but the streaks are %+v", got)
	}
	if puts := aws.Calls("iam:PutUserPolicy"); len(aws.Changes()) != 1 || puts[0].Form.Get("UserName") != "full" {
		t.Errorf("changes = %v", aws.Changes())
	}
	binary.Eventually(t, "no lock is listed", func() bool { return strings.Contains(r.Do(http.MethodGet, "/v1/locks", ""), `"locks":[]`) })
}

func TestAnotherAccountIsReachedThroughItsRole(t *testing.T) {
	t.Parallel()
	aws := kumofake.Start(t)
	aws.PutUser(awsfake.User{Name: "alice"})
	aws.PutUser(awsfake.User{Account: other, Name: "alice"})
	file := filepath.Join(t.TempDir(), "settings.yaml")
	text := fmt.Sprintf("respond: {iam: {accounts: {%q: %q}, profiles: [{accounts: [%[1]q], profile: deny_all}]}}", other, aws.AddRole(other, "reach"))
	if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	r := rig{t, binary.Serve(t, settings(aws.Env(), enforce), "--config", file)}
	r.post(3, signIn{identity: iamUser(other, "alice")}.record)
	r.await(streak, "lock SUCCEEDED")
	if locked(aws) || !aws.User(other, "alice").Denies(request{ViaService: true}) {
		t.Fatal("the lock is in the wrong account, or has the wrong profile")
	}
	// This shell has no role for that account, so the server must do the work.
	prints(t, r.Run("unlock", "alice"), 0, "Unlocked alice of account "+other)
	if left := aws.User(other, "alice").Policies; len(left) > 0 {
		t.Errorf("policies = %v", left)
	}
}

func TestSpareKnownFitsAndSparesServices(t *testing.T) {
	t.Parallel()
	aws := awsfake.Start(t)
	aws.PutUser(awsfake.User{Name: "alice", Policies: map[string]string{"work": awsfake.Filler(1000)}})
	var offices []string
	for i := range 200 {
		offices = append(offices, fmt.Sprintf("198.51.100.%d", i))
	}
	r := serve(t, aws.Env(), enforce, "ALLOW="+strings.Join(offices, ","))
	r.post(1, signIn{ip: home, result: "Success", ago: 48 * time.Hour}.record)
	r.post(2, signIn{ago: time.Minute}.record)
	r.post(1, signIn{result: "Success", ago: 30 * time.Second}.record) // the guesser got in
	r.post(1, signIn{}.record)
	r.await(streak, "lock SUCCEEDED: the policy had room for * of the 201 addresses")
	alice := aws.User(own, "alice")
	if !alice.Denies(request{SourceIP: away}) || alice.Denies(request{SourceIP: home}) || alice.Denies(request{SourceIP: offices[30]}) ||
		alice.Denies(request{SourceIP: away, ViaService: true}) || len(aws.Changes()) != 1 {
		t.Errorf("after %v the policy is %s", aws.Changes(), alice.Policies[policy])
	}
}

func TestTheThreeOptIns(t *testing.T) {
	t.Parallel()
	aws := withAlice(t)
	r := serve(t, aws.Env(), enforce, "RESPOND_IAM_DISABLE_KEYS=true", "RESPOND_IAM_REVOKE_SESSIONS=true", "RESPOND_IAM_DELETE_LOGIN_PROFILE=true")
	prints(t, r.Run("config", "check"), 0, "an admin must set a new password")
	r.post(3, signIn{}.record)
	r.await(streak, "disable_keys SUCCEEDED", "revoke_sessions SUCCEEDED", "delete_login_profile SUCCEEDED")
	if u := aws.User(own, "alice"); u.Password || u.Keys["on"] || u.Keys["on-too"] {
		t.Errorf("while locked: %+v", u)
	}
	if got := r.Do(http.MethodGet, "/v1/incidents?rule="+streak, ""); !strings.Contains(got, "an admin must set a new password") {
		t.Errorf("incidents = %s", got)
	}
	r.Do(http.MethodDelete, "/v1/locks/"+own+"/alice", "")
	r.await(streak, "unlock SUCCEEDED")
	u := aws.User(own, "alice")
	if fmt.Sprint(u.Keys) != "map[off:false on:true on-too:true]" || u.Denies(request{}) || !u.Denies(request{TokenIssued: time.Now().Add(-time.Hour)}) {
		t.Errorf("afterwards: %+v", u)
	}
}
