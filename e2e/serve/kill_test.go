package serve_test

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

var kills = flag.Int("kills", 12, "how often the server is killed")

// Clients post, and a log grows and is rotated, while the server is killed again
// and again. A client repeats a request until it gets a 2xx, and never after.
func TestEachEventCountsOnceThroughKills(t *testing.T) {
	logs := t.TempDir()
	s := binary.Serve(t, nil, logs)
	url, start := s.URL, time.Now().UTC().Truncate(time.Second)
	ctx, stop := context.WithCancel(t.Context())
	var posted, logged atomic.Int64
	var writers sync.WaitGroup
	defer writers.Wait()
	defer stop()
	for client := range 3 {
		writers.Go(func() {
			for n := 0; ctx.Err() == nil; n++ {
				event := fmt.Sprintf(`{"id":"%d-%d","user":"alice","outcome":"failure","ip":"203.0.113.9"}`, client, n)
				for !acknowledged(url, event) && !t.Failed() {
					time.Sleep(5 * time.Millisecond)
				}
				posted.Add(1)
			}
		})
	}
	writers.Go(func() {
		log := filepath.Join(logs, "auth.log")
		for n := 1; ctx.Err() == nil; n++ {
			line := fmt.Sprintf("%s host sshd[%d]: Failed password for bob from 198.51.100.7 port %d ssh2\n", start.Format(time.RFC3339), n, 1+n%60000)
			for _, half := range []string{line[:n%len(line)], line[n%len(line):]} {
				if err := appendTo(log, half); err != nil {
					t.Error(err)
				}
				time.Sleep(2 * time.Millisecond)
			}
			logged.Add(1)
			if n%200 == 0 {
				if err := os.Rename(log, fmt.Sprint(log, ".", n)); err != nil {
					t.Error(err)
				}
			}
		}
	})
	r := rand.New(rand.NewPCG(1, 1))
	for range *kills {
		before := posted.Load()
		binary.Eventually(t, "more is posted", func() bool { return posted.Load() > before+10 })
		time.Sleep(time.Duration(r.IntN(300)) * time.Millisecond)
		s.Kill()
		s.Start()
	}
	stop()
	writers.Wait()

	want := map[string]int{"web/alice": int(posted.Load()), "sshd/bob": int(logged.Load())}
	binary.Eventually(t, "the log is read", func() bool { return len(attempts(s)) >= want["web/alice"]+want["sshd/bob"] })
	s.Stop()
	s.Start()
	stored := map[string]int{}
	for _, e := range attempts(s) {
		stored[e.Resource()]++
	}
	for resource, n := range want {
		incidents := s.Incidents("rule=account_failures&resource=" + resource)
		if stored[resource] != n || len(incidents) != 1 || incidents[0].Count != n {
			t.Errorf("%s: sent %d, stored %d, and the incidents are %+v", resource, n, stored[resource], incidents)
		}
	}
	if blocks := s.Do(http.MethodGet, "/v1/blocklist", ""); blocks != "198.51.100.7/32\n203.0.113.9/32\n" {
		t.Errorf("blocked: %q", blocks)
	}
	t.Logf("%d kills, %v", *kills, want)
}
