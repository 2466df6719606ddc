package cluster_test

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/postgres"
)

// load has two clients for each server post failures of one account. A client
// repeats an event until it gets a 2xx, and never after.
type load struct {
	acknowledged, refused atomic.Int64
	stopping              atomic.Bool
	clients               sync.WaitGroup
}

func startLoad(t *testing.T, servers ...*binary.Server) *load {
	l := &load{}
	t.Cleanup(func() { l.stop() })
	for client := range 2 * len(servers) {
		l.clients.Go(func() {
			for n := 0; !l.stopping.Load() && !t.Failed(); n++ {
				event := fmt.Sprintf(`{"id":"%d-%d","user":"alice","outcome":"failure","ip":"203.0.113.9"}`, client, n)
				for !l.post(t, servers[client/2].URL, event) && !t.Failed() {
					time.Sleep(50 * time.Millisecond)
				}
			}
		})
	}
	return l
}

func (l *load) post(t *testing.T, url, event string) bool {
	request, _ := http.NewRequest(http.MethodPost, url+"/v1/events", strings.NewReader(event))
	request.Header.Set("Authorization", "Bearer "+binary.Token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Error(err)
		return false
	}
	response.Body.Close()
	if response.StatusCode/100 == 2 {
		l.acknowledged.Add(1)
		return true
	}
	l.refused.Add(1)
	if response.StatusCode != http.StatusServiceUnavailable || response.Header.Get("Retry-After") == "" {
		t.Errorf("refused with %s and %v", response.Status, response.Header)
	}
	return false
}

func grows(t *testing.T, what string, n *atomic.Int64) {
	t.Helper()
	before := n.Load()
	binary.Eventually(t, what, func() bool { return n.Load() > before+20 })
}

// stop returns how many events were acknowledged.
func (l *load) stop() int {
	l.stopping.Store(true)
	l.clients.Wait()
	return int(l.acknowledged.Load())
}

// stored returns how many of the load's events a server has, and checks that the incident agrees.
func stored(t *testing.T, s *binary.Server) int {
	t.Helper()
	n := len(binary.All[login.Event](s, "/v1/attempts"))
	if incidents := s.Incidents("rule=account_failures"); len(incidents) != 1 || incidents[0].Count != n {
		t.Errorf("%d attempts, and the incidents are %+v", n, incidents)
	}
	return n
}

func TestPostgreSQLRestartsUnderLoad(t *testing.T) {
	database := postgres.Start(t)
	url := database.Database(t)
	servers := []*binary.Server{binary.Serve(t, nil, "--store", url), binary.Serve(t, nil, "--store", url)}
	all := func(path string, want int) {
		t.Helper()
		for _, s := range servers {
			binary.Eventually(t, fmt.Sprint(path, " answers ", want), func() bool {
				status, _, _ := s.Try(http.MethodGet, path, "")
				return status == want
			})
		}
	}
	l := startLoad(t, servers...)
	for _, end := range []func(){database.Stop, database.Crash, database.Crash} {
		grows(t, "events are acknowledged", &l.acknowledged)
		end()
		all("/readyz", http.StatusServiceUnavailable)
		all("/healthz", http.StatusOK)
		grows(t, "events are refused", &l.refused)
		database.Start()
		all("/readyz", http.StatusOK)
	}
	grows(t, "events are acknowledged", &l.acknowledged)
	if sent, n := l.stop(), stored(t, servers[0]); n != sent {
		t.Errorf("%d events were acknowledged, and %d are stored", sent, n)
	}
	for _, s := range servers {
		if status := s.Stop(); status != 0 || strings.Contains(s.Output(), postgres.Password) {
			t.Errorf("exit status %d, after:\n%s", status, s.Output())
		}
	}
}
