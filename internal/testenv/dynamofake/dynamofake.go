// Package dynamofake gives tests a DynamoDB on loopback: [Start] for kumo, which
// also has other services, and [Strict] for dynalite, which checks expressions.
// Both are behind a proxy that adds the limits and tokens of transactions.
package dynamofake

import (
	"bufio"
	"context"
	"crypto/rand"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb/types"
	"github.com/sivchari/kumo"

	"github.com/knockwatch/knockwatch/internal/store/dynamo"
	"github.com/knockwatch/knockwatch/internal/testenv"
)

// Server is a DynamoDB that ends with its test. Items past their TTL stay in it.
type Server struct {
	URL string
	*proxy
}

// Start runs kumo. All kumos of one process share their tables.
func Start(tb testing.TB) *Server {
	tb.Helper()
	backend := kumo.NewServer()
	tb.Cleanup(backend.Close)
	return serve(tb, &proxy{backend: backend.URL})
}

const dynaliteScript = `
const server = require(process.argv[1])({createTableMs: 0});
server.listen(0, "127.0.0.1", () => console.log(server.address().port));
process.stdin.on("end", () => process.exit()).resume();`

// Strict runs dynalite. It has no transactions, so each part of one is replayed
// as a request of its own.
func Strict(tb testing.TB) *Server {
	tb.Helper()
	cmd := exec.Command(testenv.Program(tb, "install Node.js", "node"), "-e", dynaliteScript, testenv.NodeModule(tb, "dynalite"))
	stdin, err := cmd.StdinPipe()
	must(tb, err)
	stdout, err := cmd.StdoutPipe()
	must(tb, err)
	must(tb, cmd.Start())
	tb.Cleanup(func() {
		stdin.Close()
		must(tb, cmd.Wait())
	})
	port, err := bufio.NewReader(stdout).ReadString('\n')
	must(tb, err)
	return serve(tb, &proxy{backend: "http://127.0.0.1:" + strings.TrimSpace(port), replays: true})
}

func serve(tb testing.TB, p *proxy) *Server {
	p.tokens, p.keyNames, p.requests = map[string]bool{}, map[string][]string{}, map[string]int{}
	front := httptest.NewServer(p)
	tb.Cleanup(front.Close)
	return &Server{front.URL, p}
}

// Config points a client at the server with dummy keys, and reads nothing from the environment.
func (s *Server) Config() aws.Config { return config(s.URL) }

func config(endpoint string) aws.Config {
	return aws.Config{Region: "us-east-1", BaseEndpoint: &endpoint, Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
		return aws.Credentials{AccessKeyID: "test", SecretAccessKey: "test"}, nil
	})}
}

// Table creates an empty table for the store, and returns its name.
func (s *Server) Table(tb testing.TB) string {
	tb.Helper()
	name := "knockwatch-" + rand.Text()
	CreateTable(tb, s.URL, name)
	return name
}

// KeyedTable creates an empty table with just a string partition key, and returns its name.
func (s *Server) KeyedTable(tb testing.TB, key string) string {
	tb.Helper()
	name := "keyed-" + rand.Text()
	create(tb, s.URL, &dynamodb.CreateTableInput{
		TableName: &name, BillingMode: types.BillingModePayPerRequest,
		KeySchema:            []types.KeySchemaElement{{AttributeName: &key, KeyType: types.KeyTypeHash}},
		AttributeDefinitions: []types.AttributeDefinition{{AttributeName: &key, AttributeType: types.ScalarAttributeTypeS}},
	})
	return name
}

// CreateTable creates the store's table on any endpoint.
func CreateTable(tb testing.TB, endpoint, name string) {
	tb.Helper()
	create(tb, endpoint, dynamo.Definition(name))
}

func create(tb testing.TB, endpoint string, table *dynamodb.CreateTableInput) {
	tb.Helper()
	client := dynamodb.NewFromConfig(config(endpoint))
	_, err := client.CreateTable(tb.Context(), table)
	must(tb, err)
	for active := false; !active; {
		got, err := client.DescribeTable(tb.Context(), &dynamodb.DescribeTableInput{TableName: table.TableName})
		must(tb, err)
		active = got.Table.TableStatus == types.TableStatusActive
	}
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}
