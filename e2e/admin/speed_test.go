package admin_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"net/http"
	"regexp"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
)

var stored = flag.Int("attempts", 1_000_000, "how many attempts BenchmarkPages stores")

// busy is a login to a site of 5,000 accounts. One in five is a stranger's guess:
// half of those from one address at one account, and half from anywhere at any.
func busy(rng *rand.Rand, at time.Time) event {
	n := rng.IntN(5000)
	switch rng.IntN(10) {
	case 0:
		return stranger(rng, customer(0), "198.51.100.23", at)
	case 1:
		return stranger(rng, customer(n), fmt.Sprintf("2001:db8:%x:%x::1", 1+rng.IntN(65535), rng.IntN(65536)), at)
	}
	e := owner(n, at)
	e.IP = fmt.Sprintf("2001:db8:0:%x::1", n)
	return e
}

func report(b *testing.B, unit string, ms []float64) {
	slices.Sort(ms)
	b.ReportMetric(ms[len(ms)/2], "median-"+unit)
	b.ReportMetric(ms[len(ms)-1], "worst-"+unit)
	b.ReportMetric(0, "ns/op")
}

var cpuSeconds = regexp.MustCompile(`\nprocess_cpu_seconds_total (\S+)`)

// processorTime is the server's, in seconds. Other work on the machine hardly changes it.
func (r *rig) processorTime() float64 {
	return binary.Decode[float64](r.tb, cpuSeconds.FindStringSubmatch(r.Do(http.MethodGet, "/metrics", ""))[1])
}

// BenchmarkPages asks for each page after thirty days of logins have been posted to SQLite.
func BenchmarkPages(b *testing.B) {
	const month, batch = 30 * 24 * time.Hour, 5000
	r, rng, now := start(b, nil), rand.New(rand.NewPCG(3, 4)), time.Now()
	v := r.visitor(r.tab)
	for done := 0; done < *stored; done += batch {
		events := make([]event, min(batch, *stored-done))
		for i := range events {
			events[i] = busy(rng, now.Add(month/time.Duration(*stored)*time.Duration(done+i)-month))
		}
		r.post(events...)
		r.request(v, http.MethodGet, "/admin/audit", nil) // the session must not go idle
	}
	binary.Eventually(b, "all attempts are counted", func() bool {
		return binary.Decode[struct{ Attempts int }](b, r.Do(http.MethodGet, "/v1/stats?since=31d", "")).Attempts > *stored
	})
	attempt := binary.Decode[struct{ Attempts []struct{ ID string } }](b, r.Do(http.MethodGet, "/v1/attempts?limit=1", "")).Attempts[0].ID
	incidents := r.Incidents("")
	b.Logf("%d attempts, %d incidents", *stored, len(incidents))
	for _, page := range [][2]string{
		{"overview-1h", "?range=1h"}, {"overview-24h", ""}, {"overview-30d", "?range=30d"}, {"overview-all", "?range=all"},
		{"log", "/live"}, {"log-filtered", "/live?outcome=failure&app=shop"}, {"log-search-in-vain", "/live?q=nothing"},
		{"attempt", "/attempts/" + attempt}, {"cases", "/cases"}, {"incidents", "/incidents?status=open"}, {"incident", "/incidents/" + incidents[0].ID},
		{"account", "/account?name=shop/" + customer(0)}, {"address", "/address?ip=198.51.100.23"},
		{"blocks", "/blocks"}, {"users", "/users"}, {"tokens", "/tokens"}, {"health", "/health"}, {"audit", "/audit"},
	} {
		b.Run(page[0], func(b *testing.B) {
			var ms []float64
			before := r.processorTime()
			for b.Loop() {
				began := time.Now()
				if a := r.request(v, http.MethodGet, "/admin"+page[1], nil); a.status != http.StatusOK {
					b.Fatalf("status %d", a.status)
				}
				ms = append(ms, time.Since(began).Seconds()*1000)
			}
			report(b, "ms", ms)
			b.ReportMetric((r.processorTime()-before)*1000/float64(len(ms)), "server-cpu-ms")
		})
	}
}

// watchLog notes how old the top row is whenever rows arrive, and how long each frame takes.
const watchLog = `window.ages = []; window.frameTimes = [];
	new MutationObserver(() => ages.push(Date.now() - new Date(document.querySelector("#rows time").dateTime)))
		.observe(document.querySelector("#rows"), {childList: true});
	(function frame(last) { requestAnimationFrame(now => { frameTimes.push(now - last); frame(now) }) })(performance.now())`

// BenchmarkLiveLog posts events for a second in each round, and measures in Chromium.
func BenchmarkLiveLog(b *testing.B) {
	for _, load := range []struct{ posts, size int }{{1, 1}, {50, 20}} {
		b.Run(fmt.Sprint(load.posts*load.size, "-a-second"), func(b *testing.B) {
			r, rng := start(b, nil), rand.New(rand.NewPCG(3, 4))
			r.open("/admin/live")
			r.waitState("Live")
			r.tab.Run(watchLog)
			var posting sync.WaitGroup
			began, sent := time.Now(), 0
			for b.Loop() {
				for range load.posts {
					events := make([]event, load.size)
					for i := range events {
						events[i] = busy(rng, time.Now())
					}
					posting.Go(func() {
						if status, answer, err := r.Try(http.MethodPost, "/v1/events", encode(events)); status/100 != 2 {
							b.Error(status, answer, err)
						}
					})
					sent++
					time.Sleep(time.Until(began.Add(time.Duration(sent) * time.Second / time.Duration(load.posts))))
				}
			}
			posting.Wait()
			b.ReportMetric(float64(sent*load.size)/time.Since(began).Seconds(), "events/s")
			r.tab.Wait("ages.length")
			report(b, "delay-ms", browser.Eval[[]float64](r.tab, "ages"))
			report(b, "frame-ms", browser.Eval[[]float64](r.tab, "frameTimes"))
		})
	}
}
