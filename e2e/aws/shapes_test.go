package aws_test

import (
	"bytes"
	"compress/gzip"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

func zipped(text string) []byte {
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	must(w.Write([]byte(text)))
	must(0, w.Close())
	return b.Bytes()
}

// trailFile is a CloudTrail log file with one sign-in.
func trailFile(user string) []byte {
	return zipped(`{"Records": [` + consoleLogin(awsfake.Account, user, "203.0.113.9", "Success", time.Now()) + `]}`)
}

type bucket struct {
	*cloud
	name string
	api  *s3.Client
}

func (c *cloud) bucket() bucket {
	b := bucket{c, "trail-" + strings.ToLower(rand.Text()), s3.NewFromConfig(c.dynamo.Config(), func(o *s3.Options) { o.UsePathStyle = true })}
	must(b.api.CreateBucket(c.tb.Context(), &s3.CreateBucketInput{Bucket: &b.name}))
	return b
}

func (b bucket) put(key string, content []byte) {
	must(b.api.PutObject(b.tb.Context(), &s3.PutObjectInput{Bucket: &b.name, Key: &key, Body: bytes.NewReader(content)}))
}

// messages returns one sign-in in each form that a queue can carry.
func (b bucket) messages() []string {
	for _, key := range []string{"a b+é=1.json.gz", "wrapped", "bridge d", "noticed+"} {
		b.put(key, trailFile(rand.Text()))
	}
	return []string{
		signIn(rand.Text(), "203.0.113.9"),
		snsToQueue(signIn(rand.Text(), "203.0.113.9")),
		objectCreated(b.name, "a+b%2B%C3%A9%3D1.json.gz"),
		snsToQueue(objectCreated(b.name, "wrapped")),
		fmt.Sprintf(`{"source": "aws.s3", "detail-type": "Object Created", "detail": {"bucket": {"name": %q}, "object": {"key": "bridge+d"}}}`, b.name),
		snsToQueue(fmt.Sprintf(`{"s3Bucket": %q, "s3ObjectKey": ["noticed+", "AWSLogs/1/CloudTrail-Digest/x.json.gz"]}`, b.name)),
	}
}

func TestPublicEventsAreHandledOrRefused(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	c.logs.Put(appLogs, time.Now(), "started")
	f := c.function("LOG_GROUP_NAME=" + appLogs)
	want := map[string][]string{
		"apigw-websocket-request-disconnect":            {`{"statusCode":200}`},
		"apigw-websocket-request-send-message":          {`{"statusCode":200}`},
		"apigw-websocket-request":                       {`"statusCode":401`, "send a token"},
		"cloudwatch-alarm-sns-payload-multiple-metrics": {`{"records":0,`},
		"cloudwatch-alarm-sns-payload-single-metric":    {`{"records":0,`},
		"cloudwatch-logs-event":                         {`{"records":2,"unreadable":0,"logins":0`},
		"s3-event-with-decoded":                         {"errorMessage", "s3://sourcebucket/Happy Face.jpg", "NoSuchBucket"},
		"s3-event":                                      {"errorMessage", "s3://sourcebucket/Happy Face.jpg", "NoSuchBucket"},
		"sns-event":                                     {"errorMessage", "the SNS message", "not in a known format"},
		"sqs-event":                                     {`{"batchItemFailures":[{"itemIdentifier":"MessageID_1"}]}`},
	}
	for _, path := range must(filepath.Glob(testenv.Data(t, "lambda-events/*.json"))) {
		name := strings.TrimSuffix(filepath.Base(path), ".json")
		if want[name] == nil {
			t.Errorf("nothing is expected of %s", name)
		}
		holds(t, f.try(string(must(os.ReadFile(path)))), want[name]...)
		delete(want, name)
	}
	if len(want) > 0 || len(c.logs.Queries()) != 2 {
		t.Errorf("missing files: %v; queries: %v", want, c.logs.Queries())
	}
}

func TestNonsenseIsRefusedWithAReason(t *testing.T) {
	t.Parallel()
	f := newCloud(t).function()
	for event, reason := range map[string]string{
		`{}`: "not in a known format", `"text"`: "not in a known format", `{"Records": [{"eventSource": "aws:kinesis"}]}`: "errorMessage",
		`{"mode": "lock"}`: "neither", `{"mode": "unlock"}`: "needs a user", `{"mode": "unlock", "user": "a", "until": 5}`: "not a time",
		alarm("ALARM", time.Now()):                                                       "LOG_GROUP_NAME",
		strings.Repeat("[", 1e5) + strings.Repeat("]", 1e5):                              "errorMessage",
		envelope(`{"eventSource": "signin.amazonaws.com", "eventName": "ConsoleLogin"}`): "eventTime is missing",
	} {
		holds(t, f.try(event), "errorMessage", reason)
	}
	holds(t, f.invoke(signIn("alice", "203.0.113.9")), `"logins":1`)
}

func TestOneBadMessageFailsOnlyItself(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	b, f := c.bucket(), c.function()
	b.put("photo.jpg", []byte("\xff\xd8\xff\xe0"))
	good := b.messages()
	answer := f.invoke(viaSQS(append([]string{
		"{not JSON", objectCreated(b.name, "missing"), objectCreated(b.name, "photo.jpg"), `{"Service": "Amazon S3", "Event": "s3:TestEvent"}`,
		snsToQueue("CloudTrail validation message."), envelope(record("GetSigninToken", "203.0.113.9", time.Now(), `"userIdentity": {}`)),
	}, good...)...))
	holds(t, answer, `{"batchItemFailures":[{"itemIdentifier":"m0"},{"itemIdentifier":"m1"}]}`)
	if n := len(c.incidents("new_ip")); n != len(good) {
		t.Errorf("%d incidents from %d good messages", n, len(good))
	}

	fix := c.Fail("dynamodb:TransactWriteItems", awsfake.AccessDenied)
	unstored := viaSQS(signIn("late", "203.0.113.9"))
	holds(t, f.invoke(unstored), `"m0"`)
	fix()
	holds(t, f.invoke(unstored), `{"batchItemFailures":[]}`)
}

func TestS3NotificationAndLogsSubscription(t *testing.T) {
	t.Parallel()
	c := newCloud(t)
	b, f := c.bucket(), c.function()
	b.put("AWSLogs/file one.json.gz", trailFile("alice"))
	holds(t, f.invoke(objectCreated(b.name, "AWSLogs/file+one.json.gz")), `"logins":1`)
	holds(t, f.invoke(viaSNS(objectCreated(b.name, "AWSLogs/file+one.json.gz"))), `"duplicates":1`)
	payload := fmt.Sprintf(`{"messageType": "DATA_MESSAGE", "logGroup": "trail", "logEvents": [{"id": "1", "timestamp": 1, "message": %s}]}`,
		quote(consoleLogin(awsfake.Account, "bob", "203.0.113.9", "Success", time.Now())))
	holds(t, f.invoke(`{"awslogs": {"data": "`+base64.StdEncoding.EncodeToString(zipped(payload))+`"}}`), `"logins":1`)
}

func TestStartWithoutATableSaysHowToCreateOne(t *testing.T) {
	t.Parallel()
	cmd := exec.Command(bootstrap())
	cmd.Env = append(awsfake.Start(t).Env(), binary.RaceEnv())
	output, err := cmd.CombinedOutput()
	holds(t, string(output), "KNOCKWATCH_STORE", "knockwatch store create")
	if err == nil {
		t.Error("it did not stop")
	}
}

func TestLambdaLinksNoDatabaseAndNoPages(t *testing.T) {
	t.Parallel()
	packages := string(must(exec.Command("go", "list", "-deps", "-tags", "lambda.norpc", lambdaPackage).Output()))
	holds(t, packages, "internal/store/dynamo")
	equal(t, "linked", regexp.MustCompile(`(?m)^.*(sqlite|sqlstore|pgx|knockwatch/internal/web|net/rpc|prometheus).*$`).FindAllString(packages, -1))
}
