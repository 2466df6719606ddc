package apigw

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/knockwatch/knockwatch/internal/store"
)

// lifetime is a little over the two hours after which API Gateway closes a connection.
const lifetime = 130 * time.Minute

// Connections keeps the ids of the open connections.
type Connections interface {
	Add(ctx context.Context, id string) error
	// Remove ignores an unknown id.
	Remove(ctx context.Context, id string) error
	List(ctx context.Context) ([]string, error)
}

// InStore keeps connections in the store.
type InStore struct{ DB *store.DB }

const connectionList = "connections"

// Add implements [Connections].
func (s InStore) Add(ctx context.Context, id string) error {
	return s.DB.Update(ctx, func(tx *store.Tx) error {
		store.Put(tx, "connection/"+id, &id, store.Options{Expires: tx.Now.Add(lifetime), List: connectionList, Sort: id})
		return nil
	})
}

// Remove implements [Connections].
func (s InStore) Remove(ctx context.Context, id string) error {
	return s.DB.Update(ctx, func(tx *store.Tx) error {
		tx.Delete("connection/" + id)
		return nil
	})
}

// List implements [Connections].
func (s InStore) List(ctx context.Context) ([]string, error) {
	return store.List[string](ctx, s.DB, store.ListQuery{List: connectionList})
}

// InTable keeps connections in a DynamoDB table whose key is connectionId. Other
// programs may add to it.
type InTable struct {
	Client *dynamodb.Client
	Name   string
	Now    func() time.Time
}

const idAttribute = "connectionId"

func tableKey(id string) map[string]types.AttributeValue {
	return map[string]types.AttributeValue{idAttribute: &types.AttributeValueMemberS{Value: id}}
}

func (t InTable) explain(err error) error {
	if err != nil {
		return fmt.Errorf("the connections table %s: %w", t.Name, err)
	}
	return nil
}

// Add implements [Connections].
func (t InTable) Add(ctx context.Context, id string) error {
	item := tableKey(id)
	item["ttl"] = &types.AttributeValueMemberN{Value: strconv.FormatInt(t.Now().Add(lifetime).Unix(), 10)}
	_, err := t.Client.PutItem(ctx, &dynamodb.PutItemInput{TableName: &t.Name, Item: item})
	return t.explain(err)
}

// Remove implements [Connections].
func (t InTable) Remove(ctx context.Context, id string) error {
	_, err := t.Client.DeleteItem(ctx, &dynamodb.DeleteItemInput{TableName: &t.Name, Key: tableKey(id)})
	return t.explain(err)
}

// List implements [Connections]. An item past its ttl counts as gone.
func (t InTable) List(ctx context.Context) ([]string, error) {
	var ids []string
	pages := dynamodb.NewScanPaginator(t.Client, &dynamodb.ScanInput{TableName: &t.Name, ConsistentRead: new(true)})
	for pages.HasMorePages() {
		page, err := pages.NextPage(ctx)
		if err != nil {
			return nil, t.explain(err)
		}
		for _, item := range page.Items {
			if id, ok := item[idAttribute].(*types.AttributeValueMemberS); ok && !t.expired(item["ttl"]) {
				ids = append(ids, id.Value)
			}
		}
	}
	return ids, nil
}

func (t InTable) expired(ttl types.AttributeValue) bool {
	number, ok := ttl.(*types.AttributeValueMemberN)
	if !ok {
		return false
	}
	seconds, err := strconv.ParseFloat(number.Value, 64)
	return err == nil && seconds <= float64(t.Now().Unix())
}
