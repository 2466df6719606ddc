package dynamo

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"
	"golang.org/x/sync/errgroup"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

// The key prefixes of the records that external tables use. A user's lock and streak have the same suffix.
const (
	knownPrefix    = "known/"
	consolePrefix  = "streak/console_failures/"
	identityPrefix = "streak/identity_center_failures/"
	lockPrefix     = "lock/"
)

const (
	lockAttribute = "lockUntil"
	// fingerprintAttribute is a hash of the plain attributes as Knockwatch wrote them. It shows whether another
	// program has changed them since.
	fingerprintAttribute = "shown"
)

// externalTable is a table, owned by the operator, that stores one kind of record. Besides its body, each item
// has plain attributes for other programs.
type externalTable struct {
	table, keyName  string
	prefix          string // of the records' keys; the rest is the item's key
	episodesField   string // the field of the record that has the episodes
	first, last     string // the attributes, where there are any
	count, notified string
	// ttl returns the time to live of an episode, where that is not the record's.
	ttl func(episode) time.Time
}

// episode is the part of the rules' stored JSON that external tables expose.
type episode struct {
	timeRange
	Count    int64       `json:"count"`
	Incident string      `json:"incident,omitempty"`
	Event    string      `json:"event,omitempty"`
	Samples  []timeRange `json:"marks,omitempty"`
	Notified bool        `json:"told,omitempty"`
}

type timeRange struct {
	First int64 `json:"first"` // Unix microseconds
	Last  int64 `json:"last"`
}

func (s *Store) openExternalTables(ctx context.Context, o Options) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, a := range []*externalTable{
		{table: o.KnownTable, prefix: knownPrefix, episodesField: "successes", last: "lastSeen"},
		{table: o.CounterTable, prefix: consolePrefix, episodesField: "failures", last: "lastSeen", count: "count"},
		{
			table: o.IdentityTable, keyName: "userId", prefix: identityPrefix, episodesField: "failures",
			first: "windowStartTime", last: "lastFailureTime", count: "failureCount", notified: "notificationSent",
			ttl: func(e episode) time.Time {
				return time.UnixMicro(max(e.First+2*o.IdentityWindow.Microseconds(), e.Last+o.IdentityWindow.Microseconds()))
			},
		},
	} {
		if a.table == "" {
			continue
		}
		s.externalTables = append(s.externalTables, a)
		if a.keyName == "" {
			group.Go(func() error { return a.discoverKey(ctx, s.client) })
		}
	}
	return group.Wait()
}

func (a *externalTable) discoverKey(ctx context.Context, client *dynamodb.Client) error {
	got, err := client.DescribeTable(ctx, &dynamodb.DescribeTableInput{TableName: &a.table})
	if _, missing := errors.AsType[*types.ResourceNotFoundException](err); missing {
		return fmt.Errorf("there is no DynamoDB table %s in the Region %s; create it with a string partition key", a.table, client.Options().Region)
	} else if err != nil {
		return fmt.Errorf("look at the DynamoDB table %s: %w", a.table, err)
	}
	keys := got.Table.KeySchema
	if len(keys) != 1 || !slices.ContainsFunc(got.Table.AttributeDefinitions, func(d types.AttributeDefinition) bool {
		return *d.AttributeName == *keys[0].AttributeName && d.AttributeType == types.ScalarAttributeTypeS
	}) {
		return fmt.Errorf("the DynamoDB table %s must have a string partition key and no sort key", a.table)
	}
	a.keyName = *keys[0].AttributeName
	return nil
}

func (s *Store) externalTableOf(key string) *externalTable {
	for _, a := range s.externalTables {
		if len(key) > len(a.prefix) && strings.HasPrefix(key, a.prefix) {
			return a
		}
	}
	return nil
}

func (a *externalTable) address(key string) address {
	return address{table: a.table, keyName: a.keyName, partition: store.SafeKey(strings.TrimPrefix(key, a.prefix))}
}

// latest returns the fields of a record, and its last episode or a zero one.
func (a *externalTable) latest(value []byte) (fields map[string]json.RawMessage, last episode, err error) {
	fields = map[string]json.RawMessage{}
	if len(value) > 0 {
		err = json.Unmarshal(value, &fields)
	}
	var episodes []episode
	if err == nil && fields[a.episodesField] != nil {
		err = json.Unmarshal(fields[a.episodesField], &episodes)
	}
	if len(episodes) > 0 {
		last = episodes[len(episodes)-1]
	}
	return fields, last, err
}

// addAttributes adds the plain attributes to a record's item, which replaces old.
func (a *externalTable) addAttributes(it item, r store.Record, old item) error {
	_, e, err := a.latest(r.Value)
	it[a.first], it[a.last], it[a.count] = number(e.First/1e6), number(e.Last/1e6), number(e.Count)
	it[a.notified] = &types.AttributeValueMemberBOOL{Value: e.Incident != "" || e.Notified}
	delete(it, "")
	if a.ttl != nil && e.Count > 0 {
		it[TTLAttribute] = number(a.ttl(e).Unix())
	}
	if a.prefix == consolePrefix {
		it[lockAttribute] = number(old.number(lockAttribute))
	}
	it[fingerprintAttribute] = text(a.fingerprint(it))
	return err
}

func (a *externalTable) fingerprint(it item) string {
	return login.Hash(fmt.Sprint(it.number(a.first), it.number(a.last), it.number(a.count), it.number(TTLAttribute)))
}

// reconcile lets the plain attributes win when another program wrote or changed them.
func (a *externalTable) reconcile(r store.Record, it item) (store.Record, error) {
	if it.text(fingerprintAttribute) == a.fingerprint(it) {
		return r, nil
	}
	const maxSamples = 100 // more than any threshold needs
	fields, e, err := a.latest(r.Value)
	if err != nil {
		return r, err
	}
	delete(fields, a.episodesField)
	e.Last, e.Count, e.Samples = microseconds(it.number(a.last)), 1, nil
	e.First = e.Last
	if it.number(a.first) != 0 {
		e.First = min(microseconds(it.number(a.first)), e.Last)
	}
	if a.count != "" {
		e.Count = it.number(a.count)
		e.Samples = slices.Repeat([]timeRange{{e.Last, e.Last}}, int(min(max(e.Count, 0), maxSamples)))
	}
	if notified, ok := it[a.notified].(*types.AttributeValueMemberBOOL); ok {
		e.Notified = notified.Value && e.Incident == ""
	}
	if e.Count > 0 && e.Last > 0 {
		if fields[a.episodesField], err = json.Marshal([]episode{e}); err != nil {
			return r, err
		}
	}
	if ttl := it.number(TTLAttribute); ttl != 0 {
		r.Expires = time.Unix(ttl, 0).UTC()
	}
	r.Value, err = json.Marshal(fields)
	return r, err
}

// microseconds reads a Unix time in seconds or, if that would be past the year 5000, milliseconds.
func microseconds(t int64) int64 {
	if t > 1e11 {
		return t * 1e3
	}
	return t * 1e6
}

// lockedStreak returns the address of the item in [Options.CounterTable] that belongs to r, if r is a lock.
func (s *Store) lockedStreak(r store.Record) (address, bool) {
	user, isLock := strings.CutPrefix(r.Key, lockPrefix)
	if a := s.externalTableOf(consolePrefix + user); isLock && a != nil && r.Value != nil {
		return a.address(consolePrefix + user), true
	}
	return address{}, false
}

// addLockUntil puts the end of a lock on its user's streak.
func (p *plan) addLockUntil(r store.Record) error {
	at, ok := p.lockedStreak(r)
	if !ok {
		return nil
	}
	var lock struct {
		Until time.Time `json:"until"`
	}
	if err := json.Unmarshal(r.Value, &lock); err != nil {
		return err
	}
	w, written := p.writes[at]
	if !written {
		w.item = maps.Clone(p.seen[at])
	}
	if until := max(lock.Until.Unix(), 0); w.item != nil && w.item.number(lockAttribute) != until {
		w.item[lockAttribute] = number(until)
		p.writes[at] = w
	}
	return nil
}
