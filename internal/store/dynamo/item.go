package dynamo

import (
	"bytes"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/knockwatch/knockwatch/internal/store"
)

// The attributes that items share, beside their keys.
const (
	bodyAttribute    = "body"    // JSON, in gzip when it is long
	versionAttribute = "version" // random, and new with each write
	expiresAttribute = "expires" // Unix microseconds
	listAttribute    = "list"
	placeAttribute   = "place"  // [store.Options.Sort]
	recordAttribute  = "record" // the key of the record that a list entry repeats
)

// longBody is the size from which JSON is compressed: writes are paid for by the
// kilobyte, and an item holds at most 400 KB.
const longBody = 8 << 10

// item is a DynamoDB item. Reading an attribute that it lacks returns zero.
type item map[string]types.AttributeValue

func text(s string) types.AttributeValue { return &types.AttributeValueMemberS{Value: s} }

func number(n int64) types.AttributeValue {
	return &types.AttributeValueMemberN{Value: strconv.FormatInt(n, 10)}
}

func (it item) text(name string) string {
	if s, ok := it[name].(*types.AttributeValueMemberS); ok {
		return s.Value
	}
	return ""
}

func (it item) number(name string) int64 {
	if n, ok := it[name].(*types.AttributeValueMemberN); ok {
		f, _ := strconv.ParseFloat(n.Value, 64) // exact for every time and count
		return int64(f)
	}
	return 0
}

func (it item) setBody(body []byte) {
	if len(body) < longBody {
		it[bodyAttribute] = text(string(body))
		return
	}
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = w.Write(body) // writing to a buffer cannot fail
	w.Close()
	it[bodyAttribute] = &types.AttributeValueMemberB{Value: packed.Bytes()}
}

func (it item) body() ([]byte, error) {
	packed, ok := it[bodyAttribute].(*types.AttributeValueMemberB)
	if !ok {
		return []byte(it.text(bodyAttribute)), nil
	}
	r, err := gzip.NewReader(bytes.NewReader(packed.Value))
	if err != nil {
		return nil, err
	}
	return io.ReadAll(r)
}

// decode returns [store.ErrNotFound] for no item.
func decode[T any](it item) (value T, err error) {
	if it == nil {
		return value, store.ErrNotFound
	}
	body, err := it.body()
	if err == nil {
		err = json.Unmarshal(body, &value)
	}
	if err != nil {
		return value, fmt.Errorf("decode the item %s: %w", it.text(partitionKey), err)
	}
	return value, nil
}

func (it item) setExpiry(t time.Time) {
	if !t.IsZero() {
		it[expiresAttribute], it[TTLAttribute] = number(t.UnixMicro()), number(t.Unix()+1)
	}
}

func recordItem(r store.Record) item {
	it := item{}
	it.setBody(r.Value)
	it.setExpiry(r.Expires)
	if r.List != "" {
		it[listAttribute], it[placeAttribute] = text(r.List), text(r.Sort)
	}
	return it
}

func (it item) options() store.Options {
	f := store.Options{List: it.text(listAttribute), Sort: it.text(placeAttribute)}
	if it[expiresAttribute] != nil {
		f.Expires = time.UnixMicro(it.number(expiresAttribute)).UTC()
	}
	return f
}

func (it item) record(key string) (store.Record, error) {
	value, err := it.body()
	return store.Record{Key: key, Value: value, Options: it.options()}, err
}

// address is the table and key of an item. Only the main table has a sort key.
type address struct{ table, keyName, partition, sort string }

func (a address) key() item {
	key := item{a.keyName: text(a.partition)}
	if a.sort != "" {
		key[sortKey] = text(a.sort)
	}
	return key
}

func (a address) holds(it item) bool {
	return it.text(a.keyName) == a.partition && (a.sort == "" || it.text(sortKey) == a.sort)
}

// single is the address of an item that has its partition to itself.
func (s *Store) single(kind, id string) address {
	return address{s.table, partitionKey, store.SafeKey(kind + "/" + id), "-"}
}

func (s *Store) attemptAddress(id string) address  { return s.single("attempt", id) }
func (s *Store) incidentAddress(id string) address { return s.single("incident", id) }

func (s *Store) recordAddress(key string) address {
	if a := s.externalTableOf(key); a != nil {
		return a.address(key)
	}
	return s.single("record", key)
}

// entryAddress is where a list repeats a record. Indexes lag; these items do not.
func (s *Store) entryAddress(list, sort string) address {
	return address{s.table, partitionKey, store.SafeKey("list/" + list), store.SafeKey("/" + sort)}
}
