package dynamo

import (
	"encoding/json"
	"errors"
	"maps"
	"reflect"

	"github.com/aws/aws-sdk-go-v2/feature/dynamodb/attributevalue"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
)

// copyAddress is where [Options.IncidentTable] has an incident, field by field.
// Other programs read that table, and may write to it.
func (s *Store) copyAddress(id string) address {
	return address{table: s.incidentTable, keyName: "incident_id", partition: store.SafeKey(id)}
}

func (s *Store) incidentAddresses(id string) []address {
	if s.incidentTable == "" || id == "" {
		return []address{s.incidentAddress(id)}
	}
	return []address{s.incidentAddress(id), s.copyAddress(id)}
}

// incident decodes an incident that has been loaded. If only another
// program has stored it, the fields that have the right type are used.
func (r *reader) incident(id string) (incident.Incident, error) {
	inc, err := decode[incident.Incident](r.seen[r.incidentAddress(id)])
	foreign := r.seen[r.copyAddress(id)]
	if foreign == nil || !errors.Is(err, store.ErrNotFound) {
		return inc, err
	}
	var fields map[string]any
	if err := attributevalue.UnmarshalMap(foreign, &fields); err != nil {
		return inc, err
	}
	for name, value := range fields {
		if field, err := json.Marshal(map[string]any{name: value}); err == nil {
			_ = json.Unmarshal(field, &inc) // a field of another type stays empty
		}
	}
	return inc, nil
}

// addCopy writes only the fields that the transaction changed over the copy, so
// that what other programs put there stays.
func (p *plan) addCopy(inc *incident.Incident) error {
	if p.incidentTable == "" {
		return nil
	}
	at := p.copyAddress(inc.ID)
	fields, err := document(inc)
	if err != nil || p.seen[at] == nil {
		p.writes[at] = write{item: fields}
		return err
	}
	old, err := p.incident(inc.ID)
	if err != nil {
		return err
	}
	oldFields, err := document(&old)
	merged := maps.Clone(p.seen[at])
	maps.DeleteFunc(merged, func(name string, _ types.AttributeValue) bool { return oldFields[name] != nil && fields[name] == nil })
	for name, value := range fields {
		if !reflect.DeepEqual(value, oldFields[name]) {
			merged[name] = value
		}
	}
	p.writes[at] = write{item: merged}
	return err
}

// document returns an incident's JSON form as attributes.
func document(inc *incident.Incident) (item, error) {
	body, err := json.Marshal(inc)
	if err != nil {
		return nil, err
	}
	var fields map[string]any
	if err := json.Unmarshal(body, &fields); err != nil {
		return nil, err
	}
	return attributevalue.MarshalMap(fields)
}
