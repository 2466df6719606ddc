// Package sqs takes messages from an Amazon SQS queue. Start at [Queue.Poll].
package sqs

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sqs/types"
)

const (
	// batchSize and longPoll are the most that SQS allows.
	batchSize = 10
	longPoll  = 20
	// visibilityTimeout is how long received messages are hidden from other readers. It is extended while they are
	// being read.
	visibilityTimeout = time.Minute
)

var regionInURL = regexp.MustCompile(`^https://sqs\.([a-z0-9-]+)\.amazonaws\.com`)

// Queue is one queue.
type Queue struct {
	api *sqs.Client
	url string
}

// New returns the queue at a URL, in the Region that the URL names.
func New(cfg aws.Config, url string) *Queue {
	if m := regionInURL.FindStringSubmatch(url); m != nil {
		cfg.Region = m[1]
	}
	return &Queue{sqs.NewFromConfig(cfg), url}
}

// Poll waits for a batch of messages and passes each body to store. A message is
// deleted only once store has returned nil for it. The others come again, until
// the queue's redrive policy moves them away; their errors are returned.
func (q *Queue) Poll(ctx context.Context, store func(ctx context.Context, body []byte) error) error {
	got, err := q.api.ReceiveMessage(ctx, &sqs.ReceiveMessageInput{
		QueueUrl: &q.url, MaxNumberOfMessages: batchSize, WaitTimeSeconds: longPoll, VisibilityTimeout: int32(visibilityTimeout.Seconds()),
	})
	if err != nil {
		return err
	}
	var renewing sync.WaitGroup
	defer renewing.Wait()
	processing, stop := context.WithCancel(ctx)
	defer stop()
	renewing.Go(func() { q.extendVisibility(processing, got.Messages) })

	var failures error
	for _, m := range got.Messages {
		err := store(ctx, []byte(aws.ToString(m.Body)))
		if err == nil {
			_, err = q.api.DeleteMessage(ctx, &sqs.DeleteMessageInput{QueueUrl: &q.url, ReceiptHandle: m.ReceiptHandle})
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("message %s stays in the queue: %w", aws.ToString(m.MessageId), err))
		}
	}
	return failures
}

func (q *Queue) extendVisibility(ctx context.Context, messages []types.Message) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(visibilityTimeout / 2):
		}
		for _, m := range messages {
			// At worst the message is read twice, and its events are duplicates.
			_, _ = q.api.ChangeMessageVisibility(ctx, &sqs.ChangeMessageVisibilityInput{
				QueueUrl: &q.url, ReceiptHandle: m.ReceiptHandle, VisibilityTimeout: int32(visibilityTimeout.Seconds()),
			})
		}
	}
}

// Unwrap takes off the envelope that SNS puts around what it sends to a queue, if
// there is one.
func Unwrap(body []byte) []byte {
	var envelope struct{ Type, Message string }
	if json.Unmarshal(body, &envelope) == nil && envelope.Type == "Notification" {
		return []byte(envelope.Message)
	}
	return body
}
