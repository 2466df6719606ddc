package dynamo

import (
	"context"
	"hash/crc32"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"golang.org/x/sync/errgroup"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// shards is how many partitions the time-ordered items are spread over, since
// one takes only 1,000 writes a second. Readers query them all, so it may only grow.
const shards = 8

func shardOf(kind, id string) string {
	return kind + "/" + strconv.Itoa(int(crc32.ChecksumIEEE([]byte(id))%shards))
}

func allShards(kind string) []string {
	all := make([]string, shards)
	for i := range all {
		all[i] = kind + "/" + strconv.Itoa(i)
	}
	return all
}

// keyRange is a part of a partition of the table, in order, or of an index, newest first.
type keyRange struct {
	index    index
	from, to string          // both included
	equal    item            // attributes that the items must have
	keep     func(item) bool // a filter that DynamoDB cannot apply
	limit    int
}

// query reads a keyRange of several partitions at once, and returns up to its limit from each.
func (s *Store) query(ctx context.Context, sp keyRange, partitions ...string) ([]item, error) {
	if sp.from > sp.to || sp.limit <= 0 {
		return nil, nil
	}
	found := make([][]item, len(partitions))
	group, ctx := errgroup.WithContext(ctx)
	for i, partition := range partitions {
		group.Go(func() (err error) {
			found[i], err = s.queryOne(ctx, sp, partition)
			return err
		})
	}
	err := group.Wait()
	return slices.Concat(found...), s.explain("search", err)
}

func (s *Store) queryOne(ctx context.Context, sp keyRange, partition string) ([]item, error) {
	const fullPage = 1000
	input := sp.input(s.table, partition)
	var found []item
	for {
		page, err := s.client.Query(ctx, input)
		if err != nil {
			return nil, err
		}
		for _, it := range page.Items {
			if sp.keep == nil || sp.keep(it) {
				found = append(found, it)
				if len(found) == sp.limit {
					return found, nil
				}
			}
		}
		if len(page.LastEvaluatedKey) == 0 {
			return found, nil
		}
		input.ExclusiveStartKey, input.Limit = page.LastEvaluatedKey, new(int32(fullPage))
	}
}

func (sp keyRange) input(table, partition string) *dynamodb.QueryInput {
	input := &dynamodb.QueryInput{
		TableName:                 &table,
		KeyConditionExpression:    new("#partition = :partition AND #sort BETWEEN :from AND :to"),
		ExpressionAttributeNames:  map[string]string{"#partition": partitionKey, "#sort": sortKey},
		ExpressionAttributeValues: item{":partition": text(partition), ":from": text(sp.from), ":to": text(sp.to)},
		Limit:                     new(int32(min(sp.limit, 1<<20) + 2)), // keep may drop the two ends
	}
	if sp.index.name == "" {
		input.ConsistentRead = new(true)
	} else {
		input.IndexName, input.ScanIndexForward = &sp.index.name, new(false)
		input.ExpressionAttributeNames = map[string]string{"#partition": sp.index.key, "#sort": indexSortKey}
	}
	var filters []string
	for _, name := range slices.Sorted(maps.Keys(sp.equal)) {
		if sp.equal.text(name) != "" {
			input.ExpressionAttributeNames["#"+name], input.ExpressionAttributeValues[":"+name] = name, sp.equal[name]
			filters = append(filters, "#"+name+" = :"+name)
		}
	}
	if len(filters) > 0 {
		input.FilterExpression = new(strings.Join(filters, " AND "))
	}
	return input
}

// List implements [store.Backend].
func (s *Store) List(ctx context.Context, q store.ListQuery) ([]store.Record, error) {
	after, before := q.Bounds()
	from, to := s.entryAddress(q.List, after), s.entryAddress(q.List, before)
	items, err := s.query(ctx, keyRange{from: from.sort, to: to.sort, limit: q.Limit, keep: func(it item) bool {
		return !from.holds(it) && !to.holds(it)
	}}, from.partition)
	if err != nil {
		return nil, err
	}
	records := make([]store.Record, len(items))
	for i, it := range items {
		if records[i], err = it.record(it.text(recordAttribute)); err != nil {
			return nil, s.explain("decode a list in", err)
		}
	}
	return records, nil
}

// newest reads the items with from <= sort key < before from partitions of an index.
func newest[T any](ctx context.Context, s *Store, sp keyRange, from, before string, partitions []string) ([]T, error) {
	sp.from, sp.to = indexSort(from), indexSort(before)
	sp.keep = func(it item) bool { return it.text(indexSortKey) != sp.to }
	items, err := s.query(ctx, sp, partitions...)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(items, func(a, b item) int { return strings.Compare(b.text(indexSortKey), a.text(indexSortKey)) })
	// An item that is moving between two partitions can be listed in both.
	items = slices.CompactFunc(items, func(a, b item) bool { return a.text(partitionKey) == b.text(partitionKey) })
	var values []T
	for _, it := range items[:min(len(items), max(sp.limit, 0))] {
		value, err := decode[T](it)
		if err != nil {
			return nil, err
		}
		values = append(values, value)
	}
	return values, nil
}

// indexSort is never empty, because DynamoDB refuses an empty key.
func indexSort(cursor string) string { return store.SafeKey("/" + cursor) }

// Attempts implements [store.Backend].
func (s *Store) Attempts(ctx context.Context, q store.AttemptQuery) ([]login.Event, error) {
	sp := keyRange{index: byTime, limit: q.Limit, equal: item{"app": text(q.App), "outcome": text(string(q.Outcome))}}
	partitions := allShards("attempts")
	switch {
	case q.Resource != "":
		sp.index, partitions = byResource, []string{store.SafeKey("attempts/" + q.Resource)}
		if q.Client != "" {
			sp.equal[byClient.key] = text(store.SafeKey(q.Client))
		}
	case q.Client != "":
		sp.index, partitions = byClient, []string{store.SafeKey(q.Client)}
	}
	from, before := q.Bounds()
	return newest[login.Event](ctx, s, sp, from, before, partitions)
}

func attemptItem(a *store.Attempt, body []byte) item {
	it := item{
		"app": text(a.App), "outcome": text(string(a.Outcome)),
		indexSortKey: text(indexSort(store.AttemptCursor(&a.Event))), byTime.key: text(shardOf("attempts", a.ID)),
	}
	if resource := a.Resource(); resource != "" {
		it[byResource.key] = text(store.SafeKey("attempts/" + resource))
	}
	if client := store.AttemptClient(&a.Event); client != "" {
		it[byClient.key] = text(client)
	}
	it.setBody(body)
	it.setExpiry(a.Expires)
	return it
}

// incidentKind keeps withdrawn incidents, and background ones, in partitions of their own.
func incidentKind(withdrawn, background bool) string {
	kind := "incidents"
	if withdrawn {
		kind = "withdrawn"
	}
	if background {
		return "background-" + kind
	}
	return kind
}

// Incidents implements [store.Backend].
func (s *Store) Incidents(ctx context.Context, q store.IncidentQuery) ([]incident.Incident, error) {
	sp := keyRange{index: byTime, limit: q.Limit, equal: item{
		"rule": text(q.Rule), "severity": text(string(q.Severity)), "status": text(string(q.Status)),
	}}
	kinds := []string{incidentKind(q.Withdrawn, false)}
	if !q.HideBackground {
		kinds = append(kinds, incidentKind(q.Withdrawn, true))
	}
	var partitions []string
	for _, kind := range kinds {
		if q.Resource == "" {
			partitions = append(partitions, allShards(kind)...)
		} else {
			sp.index = byResource
			partitions = append(partitions, store.SafeKey(kind+"/"+q.Resource))
		}
	}
	from, before := q.Bounds()
	return newest[incident.Incident](ctx, s, sp, from, before, partitions)
}

func incidentItem(inc *incident.Incident, body []byte) item {
	kind := incidentKind(inc.Withdrawn != "", inc.Background)
	it := item{
		"rule": text(inc.Rule), "severity": text(string(inc.Severity)), "status": text(string(inc.Status)),
		indexSortKey: text(indexSort(inc.ID)), byTime.key: text(shardOf(kind, inc.ID)), byResource.key: text(store.SafeKey(kind + "/" + inc.Resource)),
	}
	it.setBody(body)
	return it
}
