package dynamo

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	random "math/rand/v2"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// maxActions is how many items TransactWriteItems takes.
	maxActions = 100
	// maxTries, with the waits of [backoff], comes to about half a minute.
	maxTries = 60
	// sharedTries is how many tries a transaction gets before it waits to be the only one in its process.
	sharedTries = 2
)

// errConflict says that a transaction was not committed and may be tried again.
var errConflict = errors.New("it is busy, or other writers keep changing the same items")

// Transact implements [store.Backend]. It runs fn with no locks, and commits on
// the condition that each item that fn read, or found absent, is unchanged.
func (s *Store) Transact(ctx context.Context, fn func(store.Reader) (*store.Changes, error)) error {
	for try := 0; ; try++ {
		err := s.try(ctx, fn, try)
		if !errors.Is(err, errConflict) || try == maxTries {
			return err
		}
		if err := backoff(ctx, try); err != nil {
			return err
		}
	}
}

func (s *Store) try(ctx context.Context, fn func(store.Reader) (*store.Changes, error), try int) error {
	slots := int64(1)
	if try >= sharedTries {
		slots = maxWriters
	}
	if err := s.slots.Acquire(ctx, slots); err != nil {
		return err
	}
	defer s.slots.Release(slots)
	writer, release := s.writers.take()
	defer release()

	p := &plan{reader: s.reader(), version: rand.Text(), writes: map[address]write{}}
	changes, fnErr := fn(p.reader)
	if p.failure != nil {
		return p.failure
	}
	if fnErr != nil {
		changes = &store.Changes{} // even an error must be based on a consistent snapshot
	}
	if err := p.load(ctx, p.mustRead(changes, try)...); err != nil {
		return err
	}
	if err := p.add(changes); err != nil {
		return err
	}
	actions := append(p.actions(), s.countActions(changes.Counts, writer)...)
	if len(actions) == 0 || (len(actions) == 1 && actions[0].ConditionCheck != nil) {
		return fnErr
	}
	if err := s.commit(ctx, actions, p.version); err != nil {
		return s.explain("write to", err)
	}
	return fnErr
}

// commit sends the same token each time, as the SDK does when an answer is lost,
// so that DynamoDB applies the actions once.
func (s *Store) commit(ctx context.Context, actions []types.TransactWriteItem, token string) error {
	if len(actions) > maxActions {
		return fmt.Errorf("a transaction touches %d items, and DynamoDB takes %d", len(actions), maxActions)
	}
	for try := 0; ; try++ {
		_, err := s.client.TransactWriteItems(ctx, &dynamodb.TransactWriteItemsInput{TransactItems: actions, ClientRequestToken: &token})
		if canceled, ok := errors.AsType[*types.TransactionCanceledException](err); ok {
			return whyCanceled(canceled)
		}
		if _, running := errors.AsType[*types.TransactionInProgressException](err); !running || try == maxTries {
			return err
		}
		if err := backoff(ctx, try); err != nil {
			return err
		}
	}
}

func whyCanceled(canceled *types.TransactionCanceledException) error {
	for _, reason := range canceled.CancellationReasons {
		if code := aws.ToString(reason.Code); code == "ValidationError" || code == "ItemCollectionSizeLimitExceeded" {
			return fmt.Errorf("%s: %s", code, aws.ToString(reason.Message))
		}
	}
	return errConflict // a failed condition, a transaction in the way, or throttling
}

// backoff waits for a random time, longer with each try.
func backoff(ctx context.Context, try int) error {
	select {
	case <-time.After(random.N(min(4*time.Millisecond<<min(try, 10), time.Second))):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
