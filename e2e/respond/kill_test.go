package respond_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

// trapAt sets a trap "before" or "after" the first call with that action and key status.
func trapAt(aws *awsfake.Server, step string) *trap {
	tr, words := newTrap(), strings.Split(step+" ", " ")
	at := func(when string, c awsfake.Call) bool {
		return when == words[0] && c.Action == words[1] && c.Form.Get("Status") == words[2] && tr.spring()
	}
	aws.Before(func(c awsfake.Call) *awsfake.Error {
		if at("before", c) {
			return awsfake.Unavailable
		}
		return nil
	})
	aws.After(func(c awsfake.Call) { at("after", c) })
	return tr
}

func TestKilledAtEachStepLeavesNoLock(t *testing.T) {
	t.Parallel()
	for step, unlocking := range map[string]bool{
		"before GetCallerIdentity": false, "before PutUserPolicy": false, "after PutUserPolicy": false, "after ListAccessKeys": false,
		"before UpdateAccessKey Inactive": false, "after UpdateAccessKey Inactive": false,
		"before DeleteUserPolicy": true, "after DeleteUserPolicy": true, "after UpdateAccessKey Active": true,
	} {
		t.Run(step, func(t *testing.T) {
			t.Parallel()
			aws := withAlice(t)
			tr, r := trapAt(aws, step), serve(t, aws.Env(), enforce, "RESPOND_IAM_DISABLE_KEYS=true")
			crash := func(now bool) {
				if now {
					tr.kill(r)
					r.Start()
				}
			}
			r.post(3, signIn{}.record)
			crash(!unlocking)
			r.await(streak, " lock SUCCEEDED", "disable_keys SUCCEEDED")
			if u := aws.User(own, "alice"); !locked(aws) || u.Keys["on"] || u.Keys["on-too"] {
				t.Fatalf("while locked: %+v", u)
			}
			r.Do(http.MethodDelete, "/v1/locks/"+own+"/alice", "")
			crash(unlocking)
			r.await(streak, "unlock SUCCEEDED")
			if u := aws.User(own, "alice"); len(u.Policies) > 0 || fmt.Sprint(u.Keys) != "map[off:false on:true on-too:true]" || len(r.actions(streak)) != 3 {
				t.Errorf("afterwards: %+v with %q", u, r.actions(streak))
			}
		})
	}
}

func TestALockThatFellDueIsLiftedAtStartEvenInObserveMode(t *testing.T) {
	t.Parallel()
	aws := withAlice(t)
	tr, r := trapAt(aws, "after PutUserPolicy"), serve(t, aws.Env(), enforce, "RESPOND_IAM_DURATION=2s")
	r.post(3, signIn{}.record)
	tr.kill(r)
	binary.Eventually(t, "the policy ends by itself", func() bool { return !aws.User(own, "alice").Denies(request{}) })
	if !locked(aws) {
		t.Fatal("the policy was never attached")
	}
	r.Env = aws.Env()
	r.Start()
	r.await(streak, "unlock SUCCEEDED")
	if locked(aws) {
		t.Error("the policy is still attached")
	}
}

func TestAWAFEntryWrittenJustBeforeAKillStillEnds(t *testing.T) {
	t.Parallel()
	aws := awsfake.Start(t)
	tr, r := trapAt(aws, "after UpdateIPSet"), serve(t, aws.Env(), "RESPOND_WAF_MODE=enforce", "RESPOND_WAF_IPV4_SETS="+aws.AddIPSet(awsfake.IPSet{Name: "v4"}))
	r.post(10, func() string { return guess(away) })
	tr.kill(r)
	prints(t, r.Run("block", away, "--duration", "1s"), 0, "Blocked "+away)
	if got := aws.IPSet("v4").Addresses; len(got) != 1 {
		t.Fatalf("WAF has %v", got)
	}
	r.Start()
	binary.Eventually(t, "WAF is empty", func() bool { return len(aws.IPSet("v4").Addresses) == 0 })
}

func TestALiftedBlockStaysLiftedWhenTheLogIsReadAgain(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	write := func(name, log string) {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(log), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	// These lines have no ids, so that their copy is not dropped as a duplicate.
	lines := func(ip string) string {
		return strings.Repeat(fmt.Sprintf("%s host sshd[1]: Failed password for root from %s port 22 ssh2\n", timestamp(0), ip), 12)
	}
	log := lines(away)
	write("auth.log", log)
	r := rig{t, binary.Serve(t, nil, dir)}
	r.await("ip_failures", away+" block SUCCEEDED")
	prints(t, r.Run("unblock", away), 0, "Unblocked "+away)
	r.Kill()
	write("copy.log", strings.ReplaceAll(log, "[1]", "[2]")+lines(home))
	r.Start()
	r.await("ip_failures", home+" block SUCCEEDED")
	if got := r.Do(http.MethodGet, "/v1/blocklist", ""); got != home+"/32\n" {
		t.Errorf("blocklist = %q", got)
	}
}
