package dynamo

import (
	"encoding/json"
	"maps"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/knockwatch/knockwatch/internal/store"
)

// plan turns what a transaction read and changed into the actions of one request.
type plan struct {
	*reader
	version string
	writes  map[address]write
}

// write puts an item, or deletes it when it is nil.
type write struct {
	item item
	// unlisted is set on a record that is written without having been read, in
	// the hope that it leaves no list entry behind.
	unlisted bool
}

// mustRead returns the items whose current state the changes need. A record that is written without being read
// is nearly always new, so it is read only after a conflict.
func (p *plan) mustRead(c *store.Changes, try int) []address {
	var addresses []address
	for _, r := range c.Records {
		if try > 0 || r.Value == nil {
			addresses = append(addresses, p.recordAddress(r.Key))
		}
		if at, ok := p.lockedStreak(r); ok {
			addresses = append(addresses, at)
		}
	}
	return addresses
}

func (p *plan) add(c *store.Changes) error {
	// Old entries go first, since another record may be taking the place of one.
	for _, r := range c.Records {
		if old := p.seen[p.recordAddress(r.Key)].options(); old.List != "" {
			p.writes[p.entryAddress(old.List, old.Sort)] = write{}
		}
	}
	for _, r := range c.Records {
		if err := p.addRecord(r); err != nil {
			return err
		}
	}
	for _, r := range c.Records {
		if err := p.addLockUntil(r); err != nil {
			return err
		}
	}
	for i := range c.Attempts {
		a := &c.Attempts[i]
		body, err := json.Marshal(&a.Event)
		if err != nil {
			return err
		}
		p.writes[p.attemptAddress(a.ID)] = write{item: attemptItem(a, body)}
	}
	for i := range c.Incidents {
		inc := &c.Incidents[i]
		body, err := json.Marshal(inc)
		if err != nil {
			return err
		}
		p.writes[p.incidentAddress(inc.ID)] = write{item: incidentItem(inc, body)}
		if err := p.addCopy(inc); err != nil {
			return err
		}
	}
	for _, id := range c.DeletedIncidents {
		for _, at := range p.incidentAddresses(id) {
			p.writes[at] = write{}
		}
	}
	return nil
}

func (p *plan) addRecord(r store.Record) error {
	at := p.recordAddress(r.Key)
	if r.Value == nil {
		p.writes[at] = write{}
		return nil
	}
	it := recordItem(r)
	p.writes[at] = write{item: it, unlisted: true}
	if r.List != "" {
		entry := maps.Clone(it)
		entry[recordAttribute] = text(r.Key)
		p.writes[p.entryAddress(r.List, r.Sort)] = write{item: entry}
	}
	if a := p.externalTableOf(r.Key); a != nil {
		return a.addAttributes(it, r, p.seen[at])
	}
	return nil
}

func (p *plan) actions() []types.TransactWriteItem {
	var actions []types.TransactWriteItem
	for at, w := range p.writes {
		c := p.condition(at, w)
		if w.item == nil {
			actions = append(actions, types.TransactWriteItem{Delete: &types.Delete{
				TableName: &at.table, Key: at.key(),
				ConditionExpression: c.expression, ExpressionAttributeNames: c.names, ExpressionAttributeValues: c.values,
			}})
			continue
		}
		maps.Copy(w.item, at.key())
		if at.table != p.incidentTable {
			w.item[versionAttribute] = text(p.version)
		}
		actions = append(actions, types.TransactWriteItem{Put: &types.Put{
			TableName: &at.table, Item: w.item,
			ConditionExpression: c.expression, ExpressionAttributeNames: c.names, ExpressionAttributeValues: c.values,
		}})
	}
	for at := range p.seen {
		_, written := p.writes[at]
		if c := p.condition(at, write{}); !written && c.expression != nil {
			actions = append(actions, types.TransactWriteItem{ConditionCheck: &types.ConditionCheck{
				TableName: &at.table, Key: at.key(),
				ConditionExpression: c.expression, ExpressionAttributeNames: c.names, ExpressionAttributeValues: c.values,
			}})
		}
	}
	return actions
}

type condition struct {
	expression *string
	names      map[string]string
	values     item
}

func (p *plan) condition(at address, w write) condition {
	lacks := func(attribute string) condition {
		return condition{expression: new("attribute_not_exists(#a)"), names: map[string]string{"#a": attribute}}
	}
	old, seen := p.seen[at]
	switch {
	case at.table == p.incidentTable: // the incident itself has the version
		return condition{}
	case old[versionAttribute] != nil:
		return condition{new("#a = :a"), map[string]string{"#a": versionAttribute}, item{":a": old[versionAttribute]}}
	case seen:
		return lacks(versionAttribute)
	case w.unlisted:
		return lacks(listAttribute)
	}
	return condition{}
}
