package respond_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

func (r rig) refuses(method, path, body, cause string) {
	r.t.Helper()
	if status, answer, err := r.Try(method, path, body); err != nil || status/100 != 4 || !strings.Contains(answer, cause) {
		r.t.Errorf("%s %s %s: %d %s %v", method, path, body, status, answer, err)
	}
}

func TestManualBlocks(t *testing.T) {
	t.Parallel()
	aws := awsfake.Start(t)
	r := serve(t, aws.Env(), "RESPOND_WAF_MODE=enforce", "RESPOND_WAF_IPV4_SETS="+aws.AddIPSet(awsfake.IPSet{Name: "v4"}),
		"RESPOND_WAF_IPV6_SETS="+aws.AddIPSet(awsfake.IPSet{Name: "v6", Version: "IPV6"}), "TRUSTED_PROXIES="+home)
	follows := func(want ...string) {
		t.Helper()
		if got := strings.Fields(r.Do(http.MethodGet, "/v1/blocklist", "")); !slices.Equal(got, want) {
			t.Fatalf("blocklist = %v, want %v", got, want)
		}
		binary.Eventually(t, "WAF follows", func() bool {
			return slices.Equal(append(aws.IPSet("v4").Addresses, aws.IPSet("v6").Addresses...), want)
		})
	}
	prints(t, r.Run("block", "203.0.113.0/24", "--reason", "scanner"), 0, "Blocked 203.0.113.0/24 until")
	r.Do(http.MethodPost, "/v1/blocks", `{"ip":"2001:db8::7","duration":"1h"}`)
	follows("203.0.113.0/24", "2001:db8::/64")
	prints(t, r.Run("block"), 0, "scanner", "2001:db8::/64")
	if got := binary.All[block.Block](r.Server, "/v1/blocks"); len(got) != 2 || got[1].Reason != "scanner" {
		t.Errorf("blocks = %+v", got)
	}
	prints(t, r.Run("block", home), 1, "trusted_proxies")
	prints(t, r.Run("block", "nonsense"), 2, "not an IP address")
	prints(t, r.Run("unblock", away), 1, "part of 203.0.113.0/24")
	r.refuses(http.MethodPost, "/v1/blocks", `{"cidr":"2000::/3"}`, "too wide")
	r.refuses(http.MethodDelete, "/v1/blocks/"+home, "", "not blocked")

	prints(t, r.Run("unblock", "2001:db8::9"), 0, "Unblocked 2001:db8::/64")
	r.Do(http.MethodDelete, "/v1/blocks/203.0.113.0/24", "")
	follows()
}

func TestManualLocks(t *testing.T) {
	t.Parallel()
	aws := withAlice(t)
	r := serve(t, aws.Env(), enforce, "RESPOND_IAM_PROTECTED=admin")
	r.refuses(http.MethodPost, "/v1/locks", `{"account":"`+own+`","user":"Admin"}`, "protected")
	r.refuses(http.MethodDelete, "/v1/locks/"+own+"/alice", "", "no lock")
	r.Do(http.MethodPost, "/v1/locks", `{"account":"`+own+`","user":"alice","duration":"1h"}`)
	r.await("manual_lock", "lock SUCCEEDED")
	if got := r.Do(http.MethodGet, "/v1/locks", ""); !strings.Contains(got, `"user":"alice","state":"locked"`) || !locked(aws) {
		t.Fatalf("locks = %s", got)
	}
	prints(t, r.Run("unlock"), 0, "alice", "locked")

	r.Stop() // the command must also work with no server running
	fix := aws.Fail("iam:DeleteUserPolicy", awsfake.AccessDenied)
	prints(t, r.Run("unlock", "ALICE"), 1, "allow iam:DeleteUserPolicy")
	fix()
	prints(t, r.Run("unlock", "arn:aws:iam::"+own+":user/alice"), 0, "Unlocked alice")
	if locked(aws) {
		t.Error("the policy is still attached")
	}
	prints(t, r.Run("unlock", "alice"), 1, "has no lock")
}

func TestConfigCheckNamesWhatIsMissingAndChangesNothing(t *testing.T) {
	t.Parallel()
	aws, smtp, env := withMail(t)
	in := newInbox(t, http.StatusOK)
	env = settings(in.asWebhook(env), enforce, "NOTIFY_SLACK_URL="+in.url, "RESPOND_WAF_IPV4_SETS="+aws.AddIPSet(awsfake.IPSet{Name: "v4"}))
	check := func(pairs ...string) binary.Result {
		got := binary.Run(t, t.TempDir(), settings(slices.Clone(env), pairs...), "config", "check", "--connect")
		t.Log(got.Stdout)
		return got
	}
	prints(t, binary.Run(t, t.TempDir(), env, "config", "check"), 0, "valid")
	if len(aws.Calls())+smtp.Attempts() > 0 {
		t.Fatal("it connected without --connect")
	}
	prints(t, check(), 0, "ok      respond.iam: permission for iam:PutUserPolicy", "ok      respond.waf", "ok      identity_center",
		"ok      smtp", "ok      notify.slack", "ok      notify.webhook")

	for _, action := range []string{"iam:DeleteUserPolicy", "wafv2:UpdateIPSet", "identitystore:DescribeUser"} {
		aws.Forbid(action)
	}
	prints(t, check("SMTP_PASSWORD=wrong", "RESPOND_WAF_IPV6_SETS=v6/gone", "NOTIFY_SLACK_URL=http://127.0.0.1:1/"), 1,
		"lacks iam:DeleteUserPolicy", "lacks wafv2:UpdateIPSet", "no IP set v6/gone", "allow identitystore:DescribeUser",
		"smtp.password", "cannot reach notify.slack.url")
	aws.Forbid("iam:SimulatePrincipalPolicy")
	prints(t, check("IDENTITY_CENTER_ROLE_ARN=arn:aws:iam::"+other+":role/gone"), 1, "not tested", "allow sts:AssumeRole")
	if len(aws.Changes())+len(smtp.Mails())+len(in.bodies) > 0 {
		t.Errorf("it sent %v, %v and %v", aws.Changes(), smtp.Mails(), in.bodies)
	}
}
