package aws_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

const othersEntry = "192.0.2.77/32"

// blocking starts a function on an IP set that holds someone else's entry.
func (c *cloud) blocking(more ...string) *function {
	name, id, _ := strings.Cut(c.AddIPSet(awsfake.IPSet{Name: "blocked", Addresses: []string{othersEntry}}), "/")
	return c.function(append([]string{"LOG_GROUP_NAME=" + appLogs, "FILTER_PATTERN=ERROR", "IP_SET_NAME=" + name, "IP_SET_ID=" + id}, more...)...)
}

func (c *cloud) blocked() []string { return slices.Sorted(slices.Values(c.IPSet("blocked").Addresses)) }

func TestAlarmBecomesQueryJoinAndWAFEntry(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	f, at := c.blocking("BLACK_IP_ADDRESS_THRESHOLD=30", "TIME_FROM_MIN=5"), time.Now().Truncate(time.Second)
	past := at.Add(-2 * time.Minute)
	c.logs.Put(appLogs, past.Add(-time.Minute), "ERROR the disk is full", `{"ERROR": "cut short, "user_id`)
	c.guess(1, "203.0.113.9", 30, past) // more than a page, so some come after an empty one
	c.guess(2, "203.0.113.2", 1, past)
	c.guess(3, "203.0.113.3", 30, past)
	c.guess(4, "203.0.113.4", 30, at.Add(-4*time.Minute-10*time.Second))
	for range 40 {
		// User 2 is busy, someone writes errors of user 2 into a URL, and user 3 is signed in elsewhere too.
		c.logs.Put(appLogs, past, accessLine(2, "203.0.113.2"), "INFO viewed a page user_id:2", accessLine(3, "203.0.113.33"),
			`{"path": "/?q=ERROR user_id:2", "user_id": 5, "ip": "203.0.113.5"}`)
	}

	holds(t, f.invoke(alarm("OK", past)), "nothing was read")
	f.invoke(sweep)
	if len(c.logs.Queries()) > 0 || len(c.Calls("wafv2:GetIPSet")) > 0 {
		t.Fatal("an OK alarm did something")
	}
	holds(t, f.invoke(alarm("ALARM", at)), `{"ip":"203.0.113.9","errors":30,"blocked":true}`)
	equal(t, "the IP set", c.blocked(), othersEntry, "203.0.113.5/32", "203.0.113.9/32")
	q := c.logs.Queries()[0]
	if q.FilterPattern != "ERROR" || q.StartTime != at.Add(-4*time.Minute).UnixMilli() || q.EndTime != at.Add(time.Minute).UnixMilli() {
		t.Errorf("query %+v for an alarm at %d", q, at.UnixMilli())
	}

	// The attack goes on from another address, and the alarm says nothing more.
	c.guess(6, "203.0.113.6", 30, time.Now().Add(-10*time.Second))
	f.invoke(sweep, alarm("OK", past), sweep)
	equal(t, "the IP set", c.blocked(), othersEntry, "203.0.113.5/32", "203.0.113.6/32", "203.0.113.9/32")
	for _, inc := range c.incidents("ip_failures") {
		if inc.Resource != "ip/203.0.113.5" && inc.Count != 30 {
			t.Errorf("%s counts %d errors, want 30 however often they are read", inc.Resource, inc.Count)
		}
	}
	asked := len(c.logs.Queries())
	f.invoke(sweep)
	if len(c.logs.Queries()) == asked {
		t.Error("an OK from before the alarm ended the reading")
	}
	asked = len(c.logs.Queries())
	f.invoke(alarm("OK", time.Now()), sweep)
	if len(c.logs.Queries()) != asked {
		t.Error("the sweep reads on after the alarm's end")
	}
}

func TestEveryFormOfAlarm(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	f, at := c.blocking("FILTER_PATTERN="), time.Now().UTC()
	state := fmt.Sprintf(`{"alarmName": "a", "state": {"value": "ALARM", "timestamp": %q}}`, at.Format(alarmTimeLayout))
	byHand := func(at time.Time) string {
		return viaSNS(fmt.Sprintf(`{"Trigger": {}, "StateChangeTime": %q}`, at.Format("2006-01-02T15:04:05.000")))
	}
	for range 10 {
		c.logs.Put(appLogs, at.Add(-time.Minute), "INFO viewed a page user_id:99", accessLine(99, "203.0.113.99"))
	}
	want := []string{othersEntry}
	for i, event := range []string{
		byHand(at),
		`{"source": "aws.cloudwatch", "alarmData": ` + state + `}`,
		`{"source": "aws.cloudwatch", "detail-type": "CloudWatch Alarm State Change", "detail": ` + state + `}`,
	} {
		ip := fmt.Sprintf("203.0.113.%d", i+1)
		c.guess(i, ip, 10, at.Add(-time.Minute))
		f.invoke(event)
		want = append(want, ip+"/32")
		equal(t, event, c.blocked(), want...)
	}

	old := at.Add(-48 * time.Hour)
	c.guess(7, "203.0.113.7", 12, old)
	for range 2 {
		holds(t, f.invoke(byHand(old)), `{"ip":"203.0.113.7","errors":12,"blocked":false,"reason":"the errors are older than respond.max_age (1h)"}`)
	}
	equal(t, "after an old alarm", c.blocked(), want...)
	holds(t, f.try(viaSNS(`{"Trigger": {}, "StateChangeTime": "noon"}`)), "errorMessage", "is not a time like")
}

func TestAlarmWithAnEntryOfItsOwn(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	f := c.blocking("FILTER_PATTERN=denied", "ALLOW_CIDRS=203.0.113.2",
		`KNOCKWATCH_LOGS=[{name: shop, outcome: failure, pattern: '^denied (?P<request>\w+)$', join: {pattern: '^(?P<ip>\S+) POST (?P<request>\w+)$'}}]`)
	at := time.Now().Add(-time.Minute)
	for i := range 30 {
		c.logs.Put(appLogs, at, fmt.Sprintf("denied r%d", i), fmt.Sprintf("%s POST r%d", []string{"203.0.113.1", "203.0.113.2", "10.0.0.1"}[i%3], i))
	}
	holds(t, f.invoke(alarm("ALARM", at)), `"ip":"10.0.0.1","errors":10,"blocked":false,"reason":"the address is private`)
	equal(t, "the IP set", c.blocked(), othersEntry, "203.0.113.1/32")
}

func TestFloodOfErrorsBlocksEveryAddress(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	f, at := c.blocking(), time.Now().Add(-time.Minute)
	c.guess(1, "203.0.113.1", 200, at)
	c.guess(2, "203.0.113.2", 10, at.Add(time.Second))
	f.invoke(alarm("ALARM", at))
	equal(t, "the IP set", c.blocked(), othersEntry, "203.0.113.1/32", "203.0.113.2/32")
}

func TestSweepExpiresWAFEntries(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	f, at := c.blocking("KNOCKWATCH_RESPOND_BLOCK_DURATION=8s"), time.Now().Add(-time.Minute)
	c.guess(1, "203.0.113.9", 10, at)
	f.invoke(alarm("ALARM", at))
	binary.Eventually(t, "the sweep takes the entry out", func() bool {
		f.invoke(sweep)
		return c.IPSet("blocked").Updates == 2
	})
	equal(t, "the IP set", c.blocked(), othersEntry)
}
