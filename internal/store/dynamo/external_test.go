package dynamo_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/feature/dynamodb/attributevalue"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/dynamo"
	"github.com/knockwatch/knockwatch/internal/testenv/dynamofake"
)

type fields = map[string]any

// only returns a table's one item, and checks some of its attributes.
func (r *rig) only(table string, want fields) (got fields) {
	r.tb.Helper()
	page, err := dynamodb.NewFromConfig(r.server.Config()).Scan(r.tb.Context(), &dynamodb.ScanInput{TableName: &table})
	r.must(err)
	if len(page.Items) != 1 {
		r.tb.Fatalf("the table has %d items", len(page.Items))
	}
	r.must(attributevalue.UnmarshalMapWithOptions(page.Items[0], &got, func(o *attributevalue.DecoderOptions) { o.UseNumber = true }))
	for name, value := range want {
		if fmt.Sprint(got[name]) != fmt.Sprint(value) {
			r.tb.Errorf("%s = %v, want %v", name, got[name], value)
		}
	}
	return got
}

// put writes an item as another program would.
func (r *rig) put(table string, f fields) {
	r.tb.Helper()
	item, err := attributevalue.MarshalMap(f)
	r.must(err)
	_, err = dynamodb.NewFromConfig(r.server.Config()).PutItem(r.tb.Context(), &dynamodb.PutItemInput{TableName: &table, Item: item})
	r.must(err)
}

func (r *rig) wantIncidents(rule string, n int) {
	r.tb.Helper()
	if found := r.incidents(rule); len(found) != n {
		r.tb.Fatalf("want %d of %s, got %+v", n, rule, found)
	}
}

func TestKnownTable(t *testing.T) {
	onBoth(t, func(t *testing.T, server *dynamofake.Server) {
		table := server.KeyedTable(t, "their key")
		r, e := newRig(t, server, dynamo.Options{KnownTable: table}), console("alice", login.Success, "192.0.2.1")
		r.take(e)
		r.take(e)
		item := r.only(table, fields{"lastSeen": r.now.Unix(), "their key": e.Key() + "/192.0.2.1"})
		r.wantIncidents("new_ip", 1)

		item["lastSeen"] = r.now.AddDate(0, 0, -31).Unix()
		r.put(table, item)
		r.take(e)
		r.wantIncidents("new_ip", 2)

		item = r.only(table, fields{"lastSeen": r.now.Unix()})
		item["ttl"] = r.now.Unix()
		r.put(table, item)
		r.take(e)
		r.wantIncidents("new_ip", 3)
	})
}

func TestCounterTable(t *testing.T) {
	onBoth(t, func(t *testing.T, server *dynamofake.Server) {
		table := server.KeyedTable(t, "id")
		r, e := newRig(t, server, dynamo.Options{CounterTable: table}), console("alice", login.Failure, "192.0.2.1")
		r.take(e)
		r.take(e)
		r.only(table, fields{"count": 2, "lastSeen": r.now.Unix(), "lockUntil": 0})
		r.take(e)
		r.wantIncidents("console_failures", 1)
		until := r.now.Add(10 * time.Minute)
		r.must(r.DB.Update(t.Context(), func(tx *store.Tx) error {
			store.Put(tx, "lock/"+e.Key(), &lock.Lock{Until: until}, store.Options{})
			return nil
		}))
		r.only(table, fields{"count": 3, "lockUntil": until.Unix()})
		r.take(e)
		r.only(table, fields{"count": 4, "lockUntil": until.Unix()})
		r.wantIncidents("console_failures", 1)
	})
}

func TestIdentityTable(t *testing.T) {
	onBoth(t, func(t *testing.T, server *dynamofake.Server) {
		table := server.KeyedTable(t, "userId")
		r, e := newRig(t, server, dynamo.Options{IdentityTable: table}), center(personID, "192.0.2.1")
		theirs := fields{"userId": personID, "failureCount": 2, "windowStartTime": start.Unix() - 60, "lastFailureTime": start.Unix(), "ttl": start.Unix()}
		r.put(table, theirs)
		r.take(e)
		r.only(table, fields{
			"userId": personID, "failureCount": 1, "windowStartTime": r.now.Unix(), "lastFailureTime": r.now.Unix(),
			"notificationSent": false, "ttl": r.now.Unix() + 7200,
		})

		theirs["ttl"] = start.Unix() + 7140
		r.put(table, theirs)
		r.take(e)
		r.only(table, fields{"failureCount": 3, "windowStartTime": theirs["windowStartTime"], "notificationSent": true, "ttl": theirs["ttl"]})
		for range 3 {
			r.now = r.now.Add(50 * time.Minute)
			r.take(e)
		}
		r.only(table, fields{"failureCount": 6, "ttl": r.now.Unix() + 3600})
		r.wantIncidents("identity_center_failures", 1)
	})
}

func TestNoSecondMailAfterAnotherProgramHasNotified(t *testing.T) {
	onBoth(t, func(t *testing.T, server *dynamofake.Server) {
		table := server.KeyedTable(t, "userId")
		r, e := newRig(t, server, dynamo.Options{IdentityTable: table}), center(personID, "192.0.2.1")
		r.put(table, fields{"userId": personID, "failureCount": 3, "windowStartTime": start.Unix() - 60, "lastFailureTime": start.Unix(), "notificationSent": true})
		r.take(e)
		r.take(e)
		r.only(table, fields{"failureCount": 5, "notificationSent": true})
		r.now = r.now.Add(2 * time.Hour)
		for range 3 {
			r.take(e)
		}
		r.wantIncidents("identity_center_failures", 2)
		for _, inc := range r.incidents("identity_center_failures") {
			if notified := inc.Actions[0].Reason == "the user has already been told about these failures"; notified != (inc.Count == 5) {
				t.Errorf("the streak from %v has %+v", inc.FirstSeen, inc.Actions)
			}
		}
	})
}

func TestIncidentTable(t *testing.T) {
	onBoth(t, func(t *testing.T, server *dynamofake.Server) {
		table := server.KeyedTable(t, "incident_id")
		r := newRig(t, server, dynamo.Options{IncidentTable: table})
		r.take(console("alice", login.Success, "192.0.2.1"))
		id := r.incidents("new_ip")[0].ID
		item := r.only(table, fields{"incident_id": id, "resource": "iamuser/alice", "status": "NEW", "count": 1, "created_at": "2026-01-05T09:00:01Z", "version": nil})
		if ip := item["meta"].(fields)["ip"]; ip != "192.0.2.1" {
			t.Errorf("meta.ip = %v", ip)
		}
		item["owner"] = "on call"
		r.put(table, item)
		for note, want := range map[string]any{"seen": "seen", "": nil} {
			_, err := r.Engine.Review(t.Context(), id, incident.Change{Status: new(incident.Resolved), Note: &note})
			r.must(err)
			r.only(table, fields{"status": "RESOLVED", "owner": "on call", "note": want})
		}

		table = server.KeyedTable(t, "incident_id")
		r = newRig(t, server, dynamo.Options{IncidentTable: table})
		r.put(table, fields{"incident_id": "theirs", "resource": "iamuser/bob", "created_at": 1767603600, "meta": fields{"ticket": 7}})
		inc, err := r.Engine.Review(t.Context(), "theirs", incident.Change{Status: new(incident.Acknowledged)})
		r.must(err)
		r.only(table, fields{"status": "ACKNOWLEDGED", "resource": inc.Resource, "created_at": 1767603600, "meta": fields{"ticket": 7}})
	})
}

func TestUnsuitableTablesAreRefused(t *testing.T) {
	server := dynamofake.Start(t)
	for table, want := range map[string]string{"missing": "there is no DynamoDB table missing", server.Table(t): "no sort key"} {
		if _, err := dynamo.Open(t.Context(), server.Config(), dynamo.Options{KnownTable: table}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want one that says %q", err, want)
		}
	}
}
