package dynamofake

import (
	"bytes"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync"
)

const targetPrefix = "DynamoDB_20120810."

// proxy forwards DynamoDB requests one at a time, and all others concurrently.
type proxy struct {
	backend string
	replays bool // the backend has no transactions

	mu       sync.Mutex
	tokens   map[string]bool     // of the transactions that were committed
	keyNames map[string][]string // by table
	requests map[string]int
	lose     int
	widest   int
	touched  int
}

// Requests counts the requests for DynamoDB so far, by operation.
func (p *proxy) Requests() map[string]int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.requests)
}

// Widest returns the largest number of items in one transaction.
func (p *proxy) Widest() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.widest
}

// Touched counts the items that all transactions have touched.
func (p *proxy) Touched() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.touched
}

// LoseAnswers makes the next n transactions commit and then answer with status 500.
func (p *proxy) LoseAnswers(n int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lose = n
}

type answer struct {
	status int
	body   []byte
}

func (a answer) ok() bool { return a.status == http.StatusOK }

func refusal(status int, kind, message string) answer {
	return answer{status, fmt.Appendf(nil, `{"__type": "com.amazonaws.dynamodb.v20120810#%s", "message": %q}`, kind, message)}
}

func invalid(message string) answer {
	return refusal(http.StatusBadRequest, "ValidationException", message)
}

func broken(err error) answer {
	return refusal(http.StatusInternalServerError, "InternalServerError", err.Error())
}

func (p *proxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	operation, ok := strings.CutPrefix(r.Header.Get("X-Amz-Target"), targetPrefix)
	if !ok {
		(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
			r.Out.URL.Scheme, r.Out.URL.Host = "http", strings.TrimPrefix(p.backend, "http://")
		}}).ServeHTTP(w, r)
		return
	}
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return // the client has gone
	}
	a := p.handle(operation, body)
	w.Header().Set("Content-Type", "application/x-amz-json-1.0")
	w.Header().Set("X-Amz-Crc32", fmt.Sprint(crc32.ChecksumIEEE(a.body)))
	w.WriteHeader(a.status)
	_, _ = w.Write(a.body)
}

func (p *proxy) handle(operation string, body []byte) answer {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.requests[operation]++
	if operation == "TransactWriteItems" {
		return p.transact(body)
	}
	return p.send(operation, body)
}

func (p *proxy) send(operation string, body []byte) answer {
	request, err := http.NewRequest(http.MethodPost, p.backend, bytes.NewReader(body))
	if err != nil {
		return broken(err)
	}
	request.Header.Set("X-Amz-Target", targetPrefix+operation)
	request.Header.Set("Content-Type", "application/x-amz-json-1.0")
	request.Header.Set("X-Amz-Date", "20260105T090000Z")
	request.Header.Set("Authorization", "AWS4-HMAC-SHA256 Credential=test/20260105/us-east-1/dynamodb/aws4_request, SignedHeaders=host, Signature=0")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return broken(err)
	}
	defer response.Body.Close()
	if body, err = io.ReadAll(response.Body); err != nil {
		return broken(err)
	}
	return answer{response.StatusCode, body}
}

// ask sends a request and decodes a successful response into result, unless that is nil.
func (p *proxy) ask(operation string, request part, result any) answer {
	body, err := json.Marshal(request)
	if err != nil {
		return broken(err)
	}
	a := p.send(operation, body)
	if a.ok() && result != nil {
		if err := json.Unmarshal(a.body, result); err != nil {
			return broken(err)
		}
	}
	return a
}
