// Package cloudwatch reads CloudWatch Logs groups: a span of time with
// [Client.Messages] or [Client.Scan], or as they grow with a [Follower].
package cloudwatch

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/retry"
	"github.com/aws/aws-sdk-go-v2/service/cloudwatchlogs"
	"github.com/aws/smithy-go"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
)

// Scheme begins the path of a log group, as in cloudwatch:///aws/lambda/shop.
const Scheme = source.GroupScheme

// ParsePath returns the log group of a path.
func ParsePath(path string) (group string, err error) {
	if group = strings.TrimPrefix(path, Scheme); group == "" {
		err = fmt.Errorf("%s names no log group; write it like cloudwatch:///ecs/shop", path)
	}
	return group, err
}

// Query asks for the messages from From to To, both included, that match a
// filter pattern. The zero time means no limit, and an empty pattern matches all.
type Query struct {
	Group, Pattern string
	From, To       time.Time
}

// Client reads log groups. It is safe for concurrent use.
type Client struct{ api *cloudwatchlogs.Client }

// New returns a Client.
func New(cfg aws.Config) *Client {
	return &Client{cloudwatchlogs.NewFromConfig(cfg, func(o *cloudwatchlogs.Options) {
		// The whole account shares as few as five queries a second, so being throttled is usual.
		o.Retryer = retry.AddWithMaxBackoffDelay(retry.AddWithMaxAttempts(o.Retryer, 6), 2*time.Second)
	})}
}

func millis(t time.Time) *int64 {
	if t.IsZero() {
		return nil
	}
	return new(max(t.UnixMilli(), 0))
}

// Messages returns the messages oldest first, and ends after an error. A page can
// be empty in the middle of a query: only the lack of a token ends it.
func (c *Client) Messages(ctx context.Context, q Query) iter.Seq2[source.Message, error] {
	return func(yield func(source.Message, error) bool) {
		in := &cloudwatchlogs.FilterLogEventsInput{LogGroupName: &q.Group, StartTime: millis(q.From), EndTime: millis(q.To)}
		if q.Pattern != "" {
			in.FilterPattern = &q.Pattern
		}
		for n := 0; ; {
			page, err := c.api.FilterLogEvents(ctx, in)
			if apiErr, ok := errors.AsType[smithy.APIError](err); ok {
				err = apiErr // without the request id, which would make each failure look new
			}
			if err != nil {
				yield(source.Message{}, fmt.Errorf("query the log group %s: %w", q.Group, err))
				return
			}
			for _, e := range page.Events {
				m := source.Message{Stream: aws.ToString(e.LogStreamName), ID: aws.ToString(e.EventId), Timestamp: aws.ToInt64(e.Timestamp), Text: aws.ToString(e.Message)}
				n++
				if m.ID == "" { // as from some emulators
					m.ID = login.Hash(strconv.FormatInt(m.Timestamp, 10), m.Text, strconv.Itoa(n))
				}
				if !yield(m, nil) {
					return
				}
			}
			if in.NextToken = page.NextToken; aws.ToString(in.NextToken) == "" {
				return
			}
		}
	}
}

// Scan reads a query to its end. If the query fails, that is a problem; the error
// is that of the context or the sink.
func (c *Client) Scan(ctx context.Context, r *source.Reader, q Query, sink source.Sink) (source.Stats, error) {
	group, whole := r.Group(q.Group, sink.Problem), source.Stats{Files: 1}
	for m, err := range c.Messages(ctx, q) {
		if err == nil {
			if err := sink.Events(group.Read(m)); err != nil {
				return whole, err
			}
		} else if ctx.Err() == nil {
			whole = source.Stats{Unreadable: 1}
			sink.Problem(source.Problem{Name: Scheme + q.Group, Err: err})
		}
	}
	whole.Add(group.Stats())
	return whole, ctx.Err()
}
