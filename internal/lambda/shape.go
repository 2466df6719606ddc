package lambda

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"

	"github.com/aws/aws-lambda-go/events"
	"github.com/tidwall/gjson"

	"github.com/knockwatch/knockwatch/internal/source/sqs"
)

var incidentID = regexp.MustCompile(`^[!-~]{1,128}$`)

// parse returns an empty value if the message is not JSON.
func parse(message []byte) gjson.Result {
	if !json.Valid(message) {
		return gjson.Result{}
	}
	return gjson.ParseBytes(message)
}

// dispatch unwraps WebSocket, SQS and SNS events, and returns the response.
func (in *invocation) dispatch(ctx context.Context, payload []byte) (any, error) {
	event := parse(payload)
	switch records := event.Get("Records"); {
	case event.Get("requestContext.connectionId").Exists():
		return in.socket(ctx, event)
	case records.Get("0.eventSource").Str == "aws:sqs":
		return in.batch(ctx, records.Array())
	case records.Get("0.Sns").Exists():
		var failures error
		for _, record := range records.Array() {
			if err := in.message(ctx, []byte(record.Get("Sns.Message").String())); err != nil {
				failures = errors.Join(failures, fmt.Errorf("the SNS message: %w", err))
			}
		}
		return &in.result, failures
	}
	if err := in.message(ctx, payload); err != nil {
		return nil, fmt.Errorf("the event: %w", err)
	}
	return &in.result, nil
}

// batch fails only the messages that could not be handled.
func (in *invocation) batch(ctx context.Context, records []gjson.Result) (events.SQSEventResponse, error) {
	answer := events.SQSEventResponse{BatchItemFailures: []events.SQSBatchItemFailure{}}
	for _, record := range records {
		id := record.Get("messageId").Str
		if err := in.message(ctx, sqs.Unwrap([]byte(record.Get("body").String()))); err != nil {
			if id == "" {
				return answer, fmt.Errorf("an SQS message with no messageId: %w", err)
			}
			in.Log.Error("a message stays in the queue", "message", id, "error", err)
			answer.BatchItemFailures = append(answer.BatchItemFailures, events.SQSBatchItemFailure{ItemIdentifier: id})
		}
	}
	return answer, nil
}

// message handles an event that came directly, from an SNS topic or from an SQS queue.
func (in *invocation) message(ctx context.Context, message []byte) error {
	m := parse(message)
	mode := m.Get("mode")
	if change, ok := parseAlarm(m); ok {
		return in.alarm(ctx, change)
	}
	switch {
	case mode.Str == "unlock":
		return in.unlock(ctx, m)
	case mode.Str == "sweep" || m.Get("detail-type").Str == "Scheduled Event":
		return in.sweep(ctx)
	case mode.Exists() && !m.Get("detail").Exists():
		return fmt.Errorf(`the mode %.40q is neither "unlock" nor "sweep"`, mode.String())
	}
	named := m.Get("incident_id").String()
	if named != "" && !incidentID.MatchString(named) {
		in.addNote("incident_id was ignored: it must be up to 128 ASCII characters, with no spaces")
		named = ""
	}
	if err := in.intake.Ingest(ctx, message, named, &in.Tally); err != nil || !m.Get("awslogs").Exists() {
		return err
	}
	// Judge the error lines that earlier deliveries left waiting for their access lines.
	return in.Engine.Settle(ctx, in.DB.Now())
}

// sweep does the work that no event triggers. Above all it runs the actions that are due:
// retries, folded notices, unlocks whose schedule failed, and the end of WAF entries.
func (in *invocation) sweep(ctx context.Context) error {
	in.due, in.sweeping = true, true
	return errors.Join(in.Engine.Settle(ctx, in.DB.Now()), in.followAlarm(ctx), in.Engine.ImportOwners(ctx))
}

// addNote adds a note to the response and to the log.
func (in *invocation) addNote(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	in.Notes = append(in.Notes, text)
	in.Log.Info(text)
}
