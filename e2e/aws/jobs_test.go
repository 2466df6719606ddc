package aws_test

import (
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/smtpfake"
)

const (
	scheduleRole = "arn:aws:iam::111122223333:role/unlock"
	functionARN  = "arn:aws:lambda:us-east-1:111122223333:function:knockwatch"
)

func locking(more ...string) []string {
	return append([]string{"LOCK_MIN=10", "SCHEDULER_ROLE_ARN=" + scheduleRole, "THIS_LAMBDA_ARN=" + functionARN}, more...)
}

// mailing sets up alice in the Identity Store, and a mail server.
func (c *cloud) mailing() (*smtpfake.Server, []string) {
	c.AddPerson(awsfake.Person{ID: personID, Name: "alice", Email: "alice@example.com"})
	mail := smtpfake.Start(c.tb)
	cfg := mail.Config()
	return mail, []string{
		"IDENTITY_STORE_ID=" + awsfake.StoreID, "SMTP_HOST=" + cfg.Host, "SMTP_PORT=" + strconv.Itoa(cfg.Port), "SMTP_FROM=" + cfg.From,
		"SMTP_USERNAME=" + cfg.Username, "SMTP_PASSWORD=" + cfg.Password, "KNOCKWATCH_SMTP_CA_FILE=" + cfg.CAFile,
	}
}

type schedule struct {
	name                                      string
	ScheduleExpression, ActionAfterCompletion string
	GroupName                                 string
	Target                                    struct{ Arn, RoleArn, Input string }
}

func scheduleIn(call awsfake.Call) (s schedule, ok bool) {
	s.name, ok = strings.CutPrefix(call.Action, "POST /schedules/")
	return s, ok && json.Unmarshal(call.Body, &s) == nil
}

func (c *cloud) schedules() (all []schedule) {
	for _, call := range c.Calls() {
		if s, ok := scheduleIn(call); ok {
			all = append(all, s)
		}
	}
	return all
}

func TestNewAddressBecomesIncidentAndPush(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	connections, incidents, known := c.dynamo.KeyedTable(t, "connectionId"), c.dynamo.KeyedTable(t, "incident_id"), c.dynamo.KeyedTable(t, "ipKey")
	for _, id := range []string{"broken=", "gone=", "L0SM9cOFvHcCIhw="} {
		c.put(connections, item{"connectionId": text(id)})
	}
	c.put(connections, item{"connectionId": text("expired"), "ttl": number("1000")})
	f := c.function("WS_ENDPOINT="+c.URL+"/live/@connections", "CONNECTIONS_TABLE="+connections, "INCIDENT_TABLE="+incidents,
		"KNOWN_TABLE="+known, "WINDOW_DAYS=30", "SCOPE=principal", "ALLOW_CIDRS=192.0.2.0/24", "KNOCKWATCH_NOTIFY_BY=incident")
	f.invoke(signIn("alice", "203.0.113.9"), signIn("alice", "203.0.113.9"), signIn("alice", "192.0.2.4"))

	inc, pushed := c.only("new_ip"), c.feed("L0SM9cOFvHcCIhw=")
	if len(pushed) != 1 || pushed[0].IncidentID != inc.ID || pushed[0].Resource != "iamuser/alice" || pushed[0].Meta.IP != "203.0.113.9" {
		t.Errorf("pushed %+v for %s", pushed, inc.ID)
	}
	holds(t, inc.URL, "http://127.0.0.1:8470/admin/incidents/"+inc.ID)
	left := string(must(json.Marshal(c.items(connections))))
	if len(c.feed("expired")) > 0 || strings.Contains(left, "gone") || !strings.Contains(left, "broken") {
		t.Errorf("only the gone connection is to be deleted, and the expired one gets nothing: %s", left)
	}
	holds(t, string(must(json.Marshal(c.items(incidents)))), inc.ID)
	holds(t, f.log(), inc.ID)

	s := binary.Serve(t, c.Env(), "--store", "dynamodb://"+c.table)
	if shown := s.Incidents("rule=new_ip"); len(shown) != 1 || shown[0].ID != inc.ID {
		t.Errorf("serve shows %+v", shown)
	}

	// An item past its ttl, which DynamoDB has not deleted yet, makes no address known.
	for _, it := range c.items(known) {
		it["ttl"] = number("1000")
		c.put(known, it)
	}
	f.invoke(signIn("alice", "203.0.113.9"))
	if n := len(c.incidents("new_ip")); n != 2 {
		t.Errorf("%d incidents after the address expired, want 2", n)
	}
}

func TestConnectingNeedsAToken(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	create := func(scope string) string {
		return strings.TrimSpace(binary.Run(t, t.TempDir(), c.env(), "token", "create", "--scope", scope).Stdout)
	}
	f := c.function("WS_ENDPOINT="+strings.Replace(c.URL, "http", "ws", 1)+"/live/", "KNOCKWATCH_API_TOKEN="+binary.Token)
	read := create("read")
	for _, refused := range []string{socket("CONNECT", "no", ""), connect("no", ""), connect("no", "wrong"), connect("no", create("ingest"))} {
		holds(t, f.invoke(refused), `"statusCode":401`)
	}
	for _, let := range []string{
		connect("query", read), connect("left", binary.Token), socket("DISCONNECT", "left", ""),
		socket("CONNECT", "header", `, "headers": {"authorization": "Bearer `+binary.Token+`"}`),
	} {
		holds(t, f.invoke(let), `"statusCode":200`)
	}
	f.invoke(signIn("alice", "203.0.113.9"))
	equal(t, "messages", []int{len(c.feed("query")), len(c.feed("header")), len(c.feed("no")), len(c.feed("left"))}, 1, 1, 0, 0)
	if strings.Contains(f.log(), read) {
		t.Error("a token is in the log")
	}
}

func TestFailuresBecomeLockScheduleAndUnlock(t *testing.T) {
	t.Parallel()
	const user = "alice+ops@example.com"
	c := newCloud(t)
	c.PutUser(awsfake.User{Name: user})
	f := c.function(locking("POLICY_NAME=deny-for-now", "WINDOW_MIN=15", "SCHEDULER_REGION=eu-west-1", "COUNTER_TABLE="+c.dynamo.KeyedTable(t, "user"))...)
	f.invoke(failures(user, 2)...)
	if c.locked(user) {
		t.Fatal("locked after two failures")
	}
	f.invoke(failures(user, 2)...)
	schedules := c.schedules()
	if !c.locked(user) || c.User(awsfake.Account, user).Policies["deny-for-now"] == "" || len(schedules) != 1 {
		t.Fatalf("locked: %v, schedules: %+v", c.locked(user), schedules)
	}
	first, until := schedules[0], c.only("console_failures").Actions[0].Until
	at := must(time.Parse("at(2006-01-02T15:04:05)", first.ScheduleExpression))
	if !regexp.MustCompile(`^[\w.-]{1,64}$`).MatchString(first.name) || at.Before(until) || at.Sub(until) > time.Second ||
		first.ActionAfterCompletion != "DELETE" || first.Target.Arn != functionARN || first.Target.RoleArn != scheduleRole {
		t.Errorf("schedule %+v for a lock until %v", first, until)
	}
	if made := c.Calls("scheduler:POST /schedules/"+first.name, "iam:PutUserPolicy"); made[0].Service != "scheduler" || made[0].Region != "eu-west-1" {
		t.Errorf("first came %v in %s", made[0], made[0].Region)
	}

	fix := c.Fail("iam:DeleteUserPolicy", awsfake.AccessDenied)
	holds(t, f.try(first.Target.Input), "errorMessage", "is not unlocked yet")
	fix()
	f.invoke(first.Target.Input)
	if c.locked(user) {
		t.Fatal("the schedule's input did not unlock")
	}
	equal(t, "actions", actions(c.only("console_failures")), "lock SUCCEEDED", "unlock SUCCEEDED")
	holds(t, f.invoke(first.Target.Input), "is not locked")

	f.invoke(failures(user, 3)...)
	holds(t, f.invoke(first.Target.Input), "has ended already")
	if !c.locked(user) || len(c.schedules()) != 2 {
		t.Fatalf("after a stale unlock: locked %v, %d schedules", c.locked(user), len(c.schedules()))
	}
	f.invoke(`{"mode": "unlock", "user": "Alice+Ops@example.com"}`)
	if c.locked(user) {
		t.Error("an unlock written by hand did not unlock")
	}
}

func TestSweepUnlocksWhenThereIsNoSchedule(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	c.PutUser(awsfake.User{Name: "alice"})
	c.Before(func(call awsfake.Call) *awsfake.Error {
		if call.Service == "scheduler" {
			return awsfake.AccessDenied
		}
		return nil
	})
	f := c.function(locking("KNOCKWATCH_RESPOND_IAM_DURATION=6s")...)
	f.invoke(failures("alice", 3)...)
	holds(t, f.log(), "cannot schedule the unlock")
	binary.Eventually(t, "the sweep unlocks", func() bool {
		f.invoke(`{"source": "aws.events", "detail-type": "Scheduled Event", "detail": {}}`)
		return len(c.User(awsfake.Account, "alice").Policies) == 0
	})
	equal(t, "actions", actions(c.only("console_failures")), "lock SUCCEEDED", "unlock SUCCEEDED")
}

func TestLockIsRecordedOnTheNamedIncident(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	incidents := c.dynamo.KeyedTable(t, "incident_id")
	f := c.function(locking("INCIDENT_TABLE=" + incidents)...)
	f.invoke(signIn("ours", "203.0.113.9"))
	c.put(incidents, item{"incident_id": text("theirs-1"), "status": text("NEW"), "owner": text("the soc")})
	for user, id := range map[string]string{"ours": c.only("new_ip").ID, "theirs": "theirs-1", "unknown": "made-up-1"} {
		c.PutUser(awsfake.User{Name: user})
		for _, event := range failures(user, 4) {
			f.invoke(`{"incident_id": ` + quote(id) + `, ` + event[1:])
		}
		f.invoke(`{"mode": "unlock", "user": ` + quote(user) + `}`)
		inc := must(c.db.Incident(t.Context(), id))
		equal(t, id, actions(inc), "lock SUCCEEDED", "unlock SUCCEEDED")
		if len(inc.Actions) > 0 && inc.Actions[0].Target != "iamuser/"+user {
			t.Errorf("%s: the lock's target is %s", id, inc.Actions[0].Target)
		}
	}
	if adopted := must(c.db.Incident(t.Context(), "made-up-1")); adopted.Count != 4 || len(c.incidents("console_failures")) != 3 {
		t.Errorf("an unknown id is to become the streak's one incident: %+v", c.incidents("console_failures"))
	}
	holds(t, string(must(json.Marshal(c.items(incidents)))), "the soc")
}

func TestIdentityCenterFailuresBecomeOneMail(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	mail, env := c.mailing()
	streaks := c.dynamo.KeyedTable(t, "userId")
	f := c.function(append(env, "FAILURE_THRESHOLD=3", "GRACE_PERIOD_SECONDS=3600", "DYNAMODB_TABLE="+streaks)...)
	for i, want := range []int{0, 0, 1, 1} {
		f.invoke(centerFailures("alice", 1)...)
		if len(mail.Mails("alice@example.com")) != want {
			t.Fatalf("%d mails after %d failures, want %d", len(mail.Mails()), i+1, want)
		}
	}
	holds(t, string(must(json.Marshal(c.items(streaks)))), `"failureCount":{"Value":"4"}`, `"notificationSent":{"Value":true}`,
		`"userId":{"Value":"`+personID+`"}`) // though no log record has the id

	c.Fail("identitystore:GetUserId", awsfake.AccessDenied)
	f.invoke(centerFailures("bob", 2)...)
	holds(t, string(must(json.Marshal(c.items(streaks)))), `"failureCount":{"Value":"2"}`)
}

func TestOperatorsAreToldBeforeTheFunctionReturns(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	mail, env := c.mailing()
	f := c.function(append(env, "KNOCKWATCH_NOTIFY_MAIL_TO=ops@example.com", "KNOCKWATCH_NOTIFY_FOLD=8s", "KNOCKWATCH_NOTIFY_BY=incident")...)
	f.invoke(viaSQS(signIn("alice", "203.0.113.9"), signIn("bob", "203.0.113.9")))
	if len(mail.Mails()) != 1 {
		t.Fatalf("%d mails for one batch, want 1", len(mail.Mails()))
	}
	f.invoke(signIn("carol", "203.0.113.9"))
	binary.Eventually(t, "the sweep sends what was folded", func() bool {
		f.invoke(sweep)
		return len(mail.Mails()) == 2
	})
	holds(t, mail.Mails()[0].Text, "iamuser/alice", "iamuser/bob")
	holds(t, mail.Mails()[1].Text, "iamuser/carol")
}

func TestSixteenHandlersRace(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	c.PutUser(awsfake.User{Name: "bob"})
	mail, env := c.mailing()
	env = append(locking(env...), "WS_ENDPOINT="+c.URL+"/live", "KNOCKWATCH_API_TOKEN="+binary.Token)
	events := slices.Concat([]string{signIn("carol", "203.0.113.9")}, failures("bob", 3), centerFailures("alice", 3))
	var functions []*function
	for range 16 {
		functions = append(functions, c.function(env...))
	}
	functions[0].invoke(connect("watcher", binary.Token))
	var racing sync.WaitGroup
	for i, f := range functions {
		start := i % len(events)
		racing.Go(func() { f.invoke(slices.Concat(events[start:], events[:start])...) })
	}
	racing.Wait()

	counts := []int{c.only("new_ip").Count, c.only("console_failures").Count, c.only("identity_center_failures").Count}
	equal(t, "counts", counts, 1, 3, 3)
	equal(t, "locks, schedules and mails", []int{len(c.Calls("iam:PutUserPolicy")), len(c.schedules()), len(mail.Mails())}, 1, 1, 1)
	pushed := c.feed("watcher")
	for i, u := range pushed {
		if u.Cursor != fmt.Sprint(i+1) {
			t.Fatalf("message %d of the feed is number %s", i+1, u.Cursor)
		}
	}
	done := func(u incident.Update) bool { return u.Action != nil && u.Action.State == incident.Succeeded }
	if n := len(slices.DeleteFunc(pushed, func(u incident.Update) bool { return !done(u) })); n != 2 {
		t.Errorf("%d actions were pushed as done, want the lock and the mail", n)
	}
}
