package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

const (
	accounts = 50_000
	// owner is a login of the account, address and device with one number.
	owner = `{"user":"user%d","ip":"11.0.%d.%d","device":"device%d","accept_language":"en-US","user_agent":` +
		`"Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/143.0.0.0 Safari/537.36"%s}`

	reportScript = `function done(summary, latency)
  local e = summary.errors
  print("RESULT", summary.requests / summary.duration * 1e6, latency:percentile(99) / 1e3, e.connect + e.read + e.write + e.status + e.timeout)
end
`
	assessScript = `wrk.method, wrk.headers["Authorization"] = "POST", "Bearer ` + binary.Token + `"
function request()
  local n = math.random(0, %d)
  return wrk.format(nil, nil, nil, string.format('%s', n, math.floor(n / 256), n %% 256, n, ""))
end
`
)

func (b *bench) gate() error {
	return b.serving(func(s *server) error {
		if err := s.postAll(accounts, func(w io.Writer, from, n int) {
			for i := from; i < from+n; i++ {
				fmt.Fprintf(w, owner+"\n", i, i/256, i%256, i, `,"outcome":"success"`)
			}
		}); err != nil {
			return err
		}
		healthy, _, err := b.load(s.url+"/healthz", "")
		if err != nil {
			return err
		}
		rate, p99, err := b.load(s.url+"/v1/assess", fmt.Sprintf(assessScript, accounts-1, owner))
		if err != nil {
			return err
		}
		fmt.Printf("/healthz %.0f requests/s; /v1/assess %.0f requests/s, %.2f of that, p99 %.0f ms\n", healthy, rate, rate/healthy, p99)
		return nil
	})
}

// load returns the requests a second, and the 99th percentile in ms, over 64 connections.
func (b *bench) load(url, script string) (rate, p99 float64, err error) {
	if err := b.write("load.lua", func(w io.Writer) { fmt.Fprint(w, script, reportScript) }); err != nil {
		return 0, 0, err
	}
	r, err := b.measure("wrk", "-t1", "-c64", "-d10s", "-s", "load.lua", url)
	if err != nil {
		return 0, 0, err
	}
	_, figures, _ := strings.Cut(string(r.output), "RESULT")
	var failed int
	if _, err := fmt.Sscan(figures, &rate, &p99, &failed); err != nil || failed > 0 {
		return 0, 0, fmt.Errorf("not every request succeeded:\n%s", r.output)
	}
	return rate, p99, nil
}
