package config

import (
	"regexp"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
)

// AWS holds the settings under "aws".
type AWS struct {
	QueueURL string `yaml:"queue_url"`
	// Poll is the interval between polls of a bucket or log group.
	Poll time.Duration `yaml:"poll"`
	// Backfill is how far back a bucket or log group is read at first.
	Backfill time.Duration `yaml:"backfill"`
	// FilterPattern narrows what is fetched from the log groups among the paths.
	FilterPattern string `yaml:"filter_pattern"`
	// SMTPPasswordFrom is the ARN of a secret or of a parameter.
	SMTPPasswordFrom string `yaml:"smtp_password_from"`

	Tables    Tables    `yaml:"tables"`
	Alarm     Alarm     `yaml:"alarm"`
	Scheduler Scheduler `yaml:"scheduler"`
	WebSocket WebSocket `yaml:"websocket"`
}

// Tables holds the settings under "aws.tables": DynamoDB tables other than the store's own.
type Tables struct {
	Incidents      string `yaml:"incidents"`
	Known          string `yaml:"known"`
	Counters       string `yaml:"counters"`
	IdentityCenter string `yaml:"identity_center"`
	Connections    string `yaml:"connections"`
}

// Alarm holds the settings under "aws.alarm": what the Lambda reads on an alarm.
type Alarm struct {
	LogGroup      string        `yaml:"log_group"`
	FilterPattern string        `yaml:"filter_pattern"` // finds the error lines
	AccessPattern string        `yaml:"access_pattern"` // finds the access lines of a join
	Span          time.Duration `yaml:"span"`
}

// Scheduler holds the settings under "aws.scheduler": the Lambda's unlock schedules.
type Scheduler struct {
	RoleARN   string `yaml:"role_arn"`
	TargetARN string `yaml:"target_arn"` // the function itself, if empty
	Region    string `yaml:"region"`
	Group     string `yaml:"group"`
}

// WebSocket holds the settings under "aws.websocket".
type WebSocket struct {
	Endpoint string `yaml:"endpoint"`
}

var (
	secretARN   = regexp.MustCompile(`^arn:aws[a-z-]*:(secretsmanager:[a-z0-9-]+:\d{12}:secret:|ssm:[a-z0-9-]+:\d{12}:parameter/)[!-~]+$`)
	functionARN = regexp.MustCompile(`^arn:aws[a-z-]*:lambda:[!-~]+$`)
)

func defaultAWS() AWS {
	return AWS{Poll: 30 * time.Second, Backfill: 30 * duration.Day, Alarm: Alarm{Span: 5 * time.Minute}}
}

func (c *Config) validateAWS(check checker) {
	a := &c.AWS
	check(a.QueueURL == "" || isWebURL(a.QueueURL), "aws.queue_url", "write it like https://sqs.us-east-1.amazonaws.com/111122223333/knockwatch")
	check(a.SMTPPasswordFrom == "" || secretARN.MatchString(a.SMTPPasswordFrom), "aws.smtp_password_from",
		"needs the ARN of a secret in Secrets Manager, or of a parameter in Parameter Store")
	check(a.SMTPPasswordFrom == "" || c.SMTP.Username != "", "smtp.username", "is needed with aws.smtp_password_from")
	check(a.Scheduler.RoleARN == "" || roleARN.MatchString(a.Scheduler.RoleARN), "aws.scheduler.role_arn",
		"write it like arn:aws:iam::111122223333:role/knockwatch-unlock")
	check(a.Scheduler.TargetARN == "" || functionARN.MatchString(a.Scheduler.TargetARN), "aws.scheduler.target_arn",
		"write it like arn:aws:lambda:us-east-1:111122223333:function:knockwatch")
	// The console shows a stage both as wss://… and as https://…/@connections.
	endpoint := strings.TrimSuffix(strings.TrimRight(strings.TrimSpace(a.WebSocket.Endpoint), "/"), "/@connections")
	if rest, ok := strings.CutPrefix(endpoint, "ws"); ok {
		endpoint = "http" + rest
	}
	a.WebSocket.Endpoint = endpoint
	check(endpoint == "" || isWebURL(endpoint), "aws.websocket.endpoint", "write it like https://a1b2c3.execute-api.us-east-1.amazonaws.com/live")
}
