package aws_test

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
)

const (
	sweep    = `{"mode": "sweep"}`
	personID = "94d00cd8-e9e6-4810-b177-b08e84775435"
	appLogs  = "/ecs/shop"
)

func quote(s string) string { return string(must(json.Marshal(s))) }

func record(name, ip string, at time.Time, rest string) string {
	return fmt.Sprintf(`{"eventVersion": "1.08", "eventSource": "signin.amazonaws.com", "eventName": %q, "eventID": %q, "eventTime": %q,
		"awsRegion": "us-east-1", "sourceIPAddress": %q, "userAgent": "Mozilla/5.0 (Windows NT 10.0) Chrome/120.0.0.0 Safari/537.36", %s}`,
		name, rand.Text(), at.UTC().Format(time.RFC3339Nano), ip, rest)
}

func consoleLogin(account, user, ip, outcome string, at time.Time) string {
	return record("ConsoleLogin", ip, at, fmt.Sprintf(`"userIdentity": {"type": "IAMUser", "accountId": %q, "userName": %q},
		"responseElements": {"ConsoleLogin": %q}, "additionalEventData": {"MFAUsed": "Yes"}`, account, user, outcome))
}

func envelope(record string) string {
	return `{"version": "0", "detail-type": "AWS Console Sign In via CloudTrail", "source": "aws.signin", "detail": ` + record + `}`
}

func signIn(user, ip string) string {
	return envelope(consoleLogin(awsfake.Account, user, ip, "Success", time.Now()))
}

func failuresIn(account, user string, n int) (events []string) {
	for range n {
		events = append(events, envelope(consoleLogin(account, user, "198.51.100.7", "Failure", time.Now())))
	}
	return events
}

func failures(user string, n int) []string { return failuresIn(awsfake.Account, user, n) }

// centerFailures are wrong passwords as Identity Center logs them: the failure
// names nobody, and the challenge before it has the name.
func centerFailures(user string, n int) (events []string) {
	for range n {
		const shape = `"userIdentity": {"type": "Unknown", "accountId": %q}, "serviceEventDetails": {%s},
			"additionalEventData": {"AuthWorkflowID": %q, "CredentialType": "PASSWORD"%s}`
		workflow := rand.Text()
		events = append(events,
			envelope(record("CredentialChallenge", "198.51.100.8", time.Now(),
				fmt.Sprintf(shape, awsfake.Account, `"CredentialChallenge": "Success"`, workflow, `, "UserName": `+quote(user)))),
			envelope(record("CredentialVerification", "198.51.100.8", time.Now(),
				fmt.Sprintf(shape, awsfake.Account, `"CredentialVerification": "Failure"`, workflow, ""))))
	}
	return events
}

// viaSQS names the messages m0, m1 and so on.
func viaSQS(bodies ...string) string {
	var records []string
	for i, body := range bodies {
		records = append(records, fmt.Sprintf(`{"messageId": "m%d", "eventSource": "aws:sqs", "body": %s}`, i, quote(body)))
	}
	return `{"Records": [` + strings.Join(records, ",") + `]}`
}

func viaSNS(message string) string {
	return `{"Records": [{"EventSource": "aws:sns", "Sns": {"Type": "Notification", "Message": ` + quote(message) + `}}]}`
}

func snsToQueue(message string) string {
	return `{"Type": "Notification", "TopicArn": "arn:aws:sns:us-east-1:111122223333:t", "Message": ` + quote(message) + `}`
}

func objectCreated(bucket, encodedKey string) string {
	return fmt.Sprintf(`{"Records": [{"eventSource": "aws:s3", "eventName": "ObjectCreated:Put", "s3": {"bucket": {"name": %q}, "object": {"key": %q}}}]}`,
		bucket, encodedKey)
}

func socket(kind, id, rest string) string {
	return fmt.Sprintf(`{"requestContext": {"eventType": %q, "routeKey": "$%s", "connectionId": %q}%s}`, kind, strings.ToLower(kind), id, rest)
}

func connect(id, token string) string {
	return socket("CONNECT", id, `, "queryStringParameters": {"token": `+quote(token)+`}`)
}

const alarmTimeLayout = "2006-01-02T15:04:05.000-0700"

func alarm(state string, at time.Time) string {
	return viaSNS(fmt.Sprintf(`{"AlarmName": "failures", "NewStateValue": %q, "StateChangeTime": %q, "Trigger": {"MetricName": "failures"}}`,
		state, at.UTC().Format(alarmTimeLayout)))
}

func errorLine(user int) string { return fmt.Sprintf("ERROR login failed user_id:%d", user) }

func accessLine(user int, ip string) string {
	return fmt.Sprintf(`{"method": "POST", "path": "/login", "user_id": %d, "ip": %q}`, user, ip)
}

// guess logs n wrong passwords, a tenth of a second apart, that end at the given time.
func (c *cloud) guess(user int, ip string, n int, end time.Time) {
	for i := range n {
		c.logs.Put(appLogs, end.Add(time.Duration(-i)*100*time.Millisecond), errorLine(user), accessLine(user, ip))
	}
}
