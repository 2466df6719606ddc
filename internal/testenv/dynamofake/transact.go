package dynamofake

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
)

// DynamoDB's limits on a transaction. Sizes are measured on the JSON, which is a
// little more than DynamoDB counts.
const (
	maxActions  = 100
	maxItemSize = 400 << 10
	maxSize     = 4 << 20
)

type item map[string]json.RawMessage

// part is one action of a transaction, and also the request that does it alone.
type part struct {
	TableName                 string
	Item, Key                 item            `json:",omitempty"`
	ConditionExpression       string          `json:",omitempty"`
	UpdateExpression          string          `json:",omitempty"`
	ExpressionAttributeNames  json.RawMessage `json:",omitempty"`
	ExpressionAttributeValues json.RawMessage `json:",omitempty"`
}

type action struct {
	kind string // Put, Update, Delete or ConditionCheck
	part
	key item
}

var committed = answer{http.StatusOK, []byte("{}")}

func (p *proxy) transact(body []byte) answer {
	var request struct {
		ClientRequestToken string
		TransactItems      []map[string]part
	}
	if err := json.Unmarshal(body, &request); err != nil {
		return invalid(err.Error())
	}
	if p.tokens[request.ClientRequestToken] {
		return committed
	}
	p.widest = max(p.widest, len(request.TransactItems))
	p.touched += len(request.TransactItems)
	if len(request.TransactItems) > maxActions || len(body) > maxSize {
		return invalid("the transaction is too large")
	}
	actions, a := p.parse(request.TransactItems)
	switch {
	case !a.ok():
	case p.replays:
		a = p.replay(actions)
	default:
		a = p.send("TransactWriteItems", body)
	}
	if !a.ok() {
		return a
	}
	p.tokens[request.ClientRequestToken] = request.ClientRequestToken != ""
	if p.lose > 0 {
		p.lose--
		return broken(errors.New("the answer was lost"))
	}
	return a
}

func (p *proxy) parse(items []map[string]part) ([]action, answer) {
	var actions []action
	touched := map[string]bool{}
	for _, one := range items {
		for kind, part := range one {
			key, a := p.keyOf(part)
			if !a.ok() {
				return nil, a
			}
			id := fmt.Sprintf("%s %s", part.TableName, key)
			if touched[id] {
				return nil, invalid("Transaction request cannot include multiple operations on one item")
			}
			if len(fmt.Sprintf("%s", part.Item)) > maxItemSize {
				return nil, invalid("Item size has exceeded the maximum allowed size")
			}
			touched[id], actions = true, append(actions, action{kind, part, key})
		}
	}
	return actions, committed
}

func (p *proxy) keyOf(of part) (item, answer) {
	if of.Key != nil {
		return of.Key, committed
	}
	if p.keyNames[of.TableName] == nil {
		var described struct {
			Table struct {
				KeySchema []struct{ AttributeName string }
			}
		}
		if a := p.ask("DescribeTable", part{TableName: of.TableName}, &described); !a.ok() {
			return nil, a
		}
		for _, element := range described.Table.KeySchema {
			p.keyNames[of.TableName] = append(p.keyNames[of.TableName], element.AttributeName)
		}
	}
	key := item{}
	for _, name := range p.keyNames[of.TableName] {
		key[name] = of.Item[name]
	}
	return key, committed
}

// replay does the actions one by one, and undoes them if one fails. A condition
// is checked by a deletion that is undone at once.
func (p *proxy) replay(actions []action) answer {
	var undo []func()
	for _, act := range actions {
		target := part{TableName: act.TableName, Key: act.key}
		var old struct{ Item item }
		a := p.ask("GetItem", target, &old)
		restore := func() {
			if old.Item == nil {
				p.ask("DeleteItem", target, nil)
			} else {
				p.ask("PutItem", part{TableName: act.TableName, Item: old.Item}, nil)
			}
		}
		switch {
		case !a.ok():
		case act.kind == "ConditionCheck":
			a = p.ask("DeleteItem", act.part, nil)
			restore()
		default:
			a, undo = p.ask(act.kind+"Item", act.part, nil), append(undo, restore)
		}
		if a.ok() {
			continue
		}
		for _, restore := range undo {
			restore()
		}
		if bytes.Contains(a.body, []byte("ConditionalCheckFailed")) {
			return refusal(http.StatusBadRequest, "TransactionCanceledException", "a condition failed")
		}
		return a
	}
	return committed
}
