// Package aws_test runs the real bootstrap under the Lambda runtime emulator, and
// the real knockwatch, against an AWS on loopback.
package aws_test

import (
	"io"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/dynamo"
	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/dynamofake"
	"github.com/knockwatch/knockwatch/internal/testenv/logsfake"
)

func TestMain(m *testing.M) { binary.Main(m) }

// cloud is AWS for one test, with an empty table.
type cloud struct {
	*awsfake.Server
	tb     testing.TB
	dynamo *dynamofake.Server
	logs   *logsfake.Logs
	table  string
	db     *store.DB

	mu     sync.Mutex
	pushed map[string][]incident.Update // by connection
}

func newCloud(tb testing.TB) *cloud {
	c := &cloud{Server: awsfake.Start(tb), tb: tb, dynamo: dynamofake.Start(tb), pushed: map[string][]incident.Update{}}
	c.Handle(awsfake.Others, httputil.NewSingleHostReverseProxy(must(url.Parse(c.dynamo.URL))))
	c.Handle("execute-api", http.HandlerFunc(c.connections))
	c.logs, c.table = logsfake.Start(c.Server), c.dynamo.Table(tb)
	c.db = store.New(must(dynamo.Open(tb.Context(), c.dynamo.Config(), dynamo.Options{Table: c.table})), time.Now)
	return c
}

// must is for a test's own set-up.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (c *cloud) env(more ...string) []string {
	return slices.Concat(c.Env(), []string{"KNOCKWATCH_STORE=dynamodb://" + c.table}, more)
}

// connections is API Gateway's @connections. An id says how its connection behaves.
func (c *cloud) connections(w http.ResponseWriter, r *http.Request) {
	switch id, ok := strings.CutPrefix(r.URL.Path, "/live/@connections/"); {
	case !ok || r.Method != http.MethodPost:
		w.WriteHeader(http.StatusNotFound)
	case strings.HasPrefix(id, "gone"):
		w.WriteHeader(http.StatusGone)
	case strings.HasPrefix(id, "broken"):
		w.WriteHeader(http.StatusInternalServerError)
	default:
		c.mu.Lock()
		defer c.mu.Unlock()
		c.pushed[id] = append(c.pushed[id], binary.Decode[incident.Update](c.tb, string(must(io.ReadAll(r.Body)))))
	}
}

func (c *cloud) feed(connection string) []incident.Update {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.pushed[connection])
}

func (c *cloud) incidents(rule string) []incident.Incident {
	return must(c.db.Incidents(c.tb.Context(), store.IncidentQuery{Rule: rule, Page: store.Page{Limit: 100}}))
}

// only returns the one incident of a rule.
func (c *cloud) only(rule string) incident.Incident {
	c.tb.Helper()
	found := c.incidents(rule)
	if len(found) != 1 {
		c.tb.Fatalf("%d incidents of %s, want 1: %+v", len(found), rule, found)
	}
	return found[0]
}

func (c *cloud) locked(user string) bool {
	return c.User(awsfake.Account, user).Denies(awsfake.Request{SourceIP: "192.0.2.200"})
}

type item = map[string]types.AttributeValue

func text(s string) types.AttributeValue   { return &types.AttributeValueMemberS{Value: s} }
func number(s string) types.AttributeValue { return &types.AttributeValueMemberN{Value: s} }

func (c *cloud) put(table string, it item) {
	must(dynamodb.NewFromConfig(c.dynamo.Config()).PutItem(c.tb.Context(), &dynamodb.PutItemInput{TableName: &table, Item: it}))
}

func (c *cloud) items(table string) []item {
	return must(dynamodb.NewFromConfig(c.dynamo.Config()).Scan(c.tb.Context(), &dynamodb.ScanInput{TableName: &table})).Items
}

// actions returns an incident's actions, like "lock SUCCEEDED".
func actions(inc incident.Incident) (all []string) {
	for _, a := range inc.Actions {
		all = append(all, string(a.Kind)+" "+string(a.State))
	}
	return all
}

func equal[T comparable](tb testing.TB, what string, got []T, want ...T) {
	tb.Helper()
	if !slices.Equal(got, want) {
		tb.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func holds(tb testing.TB, got string, wants ...string) {
	tb.Helper()
	for _, want := range wants {
		if !strings.Contains(got, want) {
			tb.Errorf("no %q in %s", want, got)
		}
	}
}
