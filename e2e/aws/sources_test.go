package aws_test

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/sqs"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/report"
	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

const joinEntry = `KNOCKWATCH_LOGS=[{name: shop, outcome: failure, pattern: '^ERROR .* user_id:(?P<user>\d+)', join: {fields: {user: user_id, ip: ip}}}]`

func (c *cloud) scan(env []string, paths ...string) binary.Result {
	return binary.Run(c.tb, c.tb.TempDir(), append(c.Env(), env...), append([]string{"scan", "--format", "json"}, paths...)...)
}

func TestScanOfABucketEqualsScanOfItsFiles(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	b, files := c.bucket(), must(filepath.Glob(testenv.Data(t, "cloudtrail/invictus/*.json*")))
	for _, path := range files {
		b.put("AWSLogs/"+filepath.Base(path), must(os.ReadFile(path)))
	}
	b.put("AWSLogs/README", []byte("These are logs.\n"))
	b.put("elsewhere.json.gz", trailFile("alice"))
	got, want := c.scan(nil, "s3://"+b.name+"/AWSLogs/"), c.scan(nil, files...)
	if got.Stdout != want.Stdout || got.Status != 0 || binary.Decode[report.Report](t, got.Stdout).Summary.Records != 2900 {
		t.Errorf("status %d, %s\n%.400s\nwant\n%.400s", got.Status, got.Stderr, got.Stdout, want.Stdout)
	}
	holds(t, got.Stderr, "skipped: s3://"+b.name+"/AWSLogs/README")
}

func TestScanOfALogGroupAndOfWhatIsNotThere(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	c.guess(1, "203.0.113.9", 40, time.Now().Add(-time.Hour))
	c.logs.Put(appLogs, time.Now(), consoleLogin(awsfake.Account, "alice", "203.0.113.1", "Success", time.Now()), "no login")
	got := c.scan([]string{joinEntry}, "cloudwatch://"+appLogs)
	if s := binary.Decode[report.Report](t, got.Stdout).Summary; got.Status != 0 || s.Records != 82 || s.Failures != 40 || s.Successes != 1 {
		t.Errorf("status %d, %+v, %s", got.Status, s, got.Stderr)
	}
	holds(t, got.Stdout, "ip/203.0.113.9", "iamuser/alice")

	for path, want := range map[string]string{
		"s3://no-such-bucket/": "1 NoSuchBucket", "s3://" + c.bucket().name + "/typo": "1 no object", "cloudwatch://typo": "1 does not exist",
		"s3://": "2 names no bucket", "cloudwatch://": "2 names no log group",
	} {
		status, reason, _ := strings.Cut(want, " ")
		got := c.scan(nil, path)
		holds(t, got.Stderr, reason)
		if fmt.Sprint(got.Status) != status {
			t.Errorf("%s: status %d, want %s", path, got.Status, status)
		}
	}
}

func waitForAttempts(t *testing.T, s *binary.Server, n int) {
	t.Helper()
	binary.Eventually(t, fmt.Sprintf("%d attempts are stored", n), func() bool { return len(binary.All[login.Event](s, "/v1/attempts")) == n })
}

func TestServeFollowsABucketAndALogGroup(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	b := c.bucket()
	b.put("logs/2026/01/05/m.json.gz", trailFile("first"))
	c.guess(1, "203.0.113.9", 6, time.Now().Add(-time.Minute))
	s := binary.Serve(t, append(c.Env(), joinEntry, "KNOCKWATCH_AWS_POLL=200ms"), "s3://"+b.name+"/logs", "cloudwatch://"+appLogs)
	waitForAttempts(t, s, 7)
	s.Kill()

	// Both come late: the key sorts before the last one, and the lines are dated before the position.
	b.put("logs/2026/01/04/a.json.gz", trailFile("late"))
	c.guess(1, "203.0.113.9", 4, time.Now().Add(-3*time.Minute))
	s.Start()
	waitForAttempts(t, s, 12)
	if found := s.Incidents("rule=ip_failures"); len(found) != 1 || found[0].Count != 10 {
		t.Errorf("incidents: %+v", found)
	}
	if n := len(c.Calls("s3:GET /" + b.name + "/logs/2026/01/05/m.json.gz")); n != 1 {
		t.Errorf("the first object was fetched %d times", n)
	}
}

func TestServeDeletesAMessageOnlyOnceItIsStored(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	api := sqs.NewFromConfig(c.dynamo.Config())
	url := must(api.CreateQueue(t.Context(), &sqs.CreateQueueInput{QueueName: new(rand.Text())})).QueueUrl
	send := func(body string) {
		must(api.SendMessage(t.Context(), &sqs.SendMessageInput{QueueUrl: url, MessageBody: &body}))
	}
	s := binary.Serve(t, c.env("KNOCKWATCH_AWS_QUEUE_URL="+*url))

	fix := c.Fail("dynamodb:TransactWriteItems", awsfake.AccessDenied)
	send(signIn("unstored", "203.0.113.9"))
	binary.Eventually(t, "the store has failed", func() bool { return strings.Contains(s.Output(), "stays in the queue") })
	fix()
	send("Message Body")
	good := c.bucket().messages()
	for _, body := range good {
		send(body)
	}
	binary.Eventually(t, "the good messages are deleted", func() bool { return len(c.Calls("sqs:DeleteMessage")) >= len(good) })
	binary.Eventually(t, "the bad one is reported", func() bool { return strings.Contains(s.Output(), "not in a known format") })
	if deleted, stored := len(c.Calls("sqs:DeleteMessage")), len(c.incidents("new_ip")); stored < deleted {
		t.Errorf("%d messages are deleted, and %d stored", deleted, stored)
	}
}

func TestServeOfItsOwnFolderLeavesItsOwnFilesAlone(t *testing.T) {
	t.Parallel()
	s := binary.Serve(t, nil, ".")
	line := `{"time": "2026-01-05T09:00:00Z", "user": "alice", "outcome": "failure", "ip": "203.0.113.9"}` + "\n"
	for i, name := range []string{"first.jsonl", "knockwatch.db.jsonl"} {
		must(0, os.WriteFile(filepath.Join(s.Dir, name), []byte(strings.Replace(line, "alice", name, 1)), 0o600))
		waitForAttempts(t, s, i+1)
	}
	if strings.Contains(s.Output(), "skipping a file") {
		t.Error("it looked at a file of its own")
	}
}
