package dynamo

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/knockwatch/knockwatch/internal/store"
)

// counterPrefix starts the attributes that are counters.
const counterPrefix = "n:"

// writers names the transactions under way. Each adds to counter items under
// its own name, so that no two conflict there, in this process or any other.
type writers struct {
	process string
	mu      sync.Mutex
	busy    [maxWriters]bool
}

// take returns the first free name, which keeps the items few. The caller holds a slot.
func (w *writers) take() (name string, release func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := slices.Index(w.busy[:], false)
	w.busy[i] = true
	return w.process + strconv.Itoa(i), func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.busy[i] = false
	}
}

func bucketSort(start int64) string { return fmt.Sprintf("%012d/", max(start, 0)) }

// countActions adds to one item for each bucket.
func (s *Store) countActions(counts map[store.Counter]int64, writer string) []types.TransactWriteItem {
	buckets := map[int64][]store.Counter{}
	for counter, n := range counts {
		if n != 0 {
			buckets[counter.Start] = append(buckets[counter.Start], counter)
		}
	}
	var actions []types.TransactWriteItem
	for start, counters := range buckets {
		names := map[string]string{"#start": "start", "#ttl": TTLAttribute}
		values := item{":start": number(start), ":ttl": number(time.Now().Add(store.KeepCounters).Unix())}
		sums := make([]string, len(counters))
		for i, counter := range counters {
			id := "n" + strconv.Itoa(i)
			names["#"+id], values[":"+id], sums[i] = counterPrefix+counter.Name, number(counts[counter]), "#"+id+" :"+id
		}
		at := address{s.table, partitionKey, shardOf("counters", writer), bucketSort(start) + writer}
		actions = append(actions, types.TransactWriteItem{Update: &types.Update{
			TableName: &s.table, Key: at.key(), ExpressionAttributeNames: names, ExpressionAttributeValues: values,
			UpdateExpression: new("SET #start = :start, #ttl = :ttl ADD " + strings.Join(sums, ", ")),
		}})
	}
	return actions
}

// Counts implements [store.Backend].
func (s *Store) Counts(ctx context.Context, since, until time.Time) (map[store.Counter]int64, error) {
	// Each item's key goes on after the slash, so those of the bucket at until are past the end.
	items, err := s.query(ctx, keyRange{from: bucketSort(since.Unix()), to: bucketSort(until.Unix()), limit: math.MaxInt}, allShards("counters")...)
	counts := map[store.Counter]int64{}
	for _, it := range items {
		for attribute := range it {
			if name, ok := strings.CutPrefix(attribute, counterPrefix); ok {
				counts[store.Counter{Name: name, Start: it.number("start")}] += it.number(attribute)
			}
		}
	}
	return counts, err
}
