package main

import (
	"fmt"
	"io"
	"net/netip"
	"time"
)

// address gives a different public address for each n.
func address(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{11, byte(n >> 16), byte(n >> 8), byte(n)})
}

// failures writes n failed logins, ten a second from start on, by who(from), who(from+1) and so on.
func failures(w io.Writer, start time.Time, from, n int, who func(int) (user, ip int)) {
	for i := from; i < from+n; i++ {
		user, ip := who(i)
		fmt.Fprintf(w, `{"time":%q,"user":"user%d","ip":"%s","outcome":"failure"}`+"\n",
			start.Add(time.Duration(i)*time.Second/10).Format(time.RFC3339Nano), user, address(ip))
	}
}

func allDifferent(i int) (user, ip int) { return i, i }

func (b *bench) growth() error {
	const small = 20_000
	start := time.Now().UTC().Add(-24 * time.Hour)
	for _, shape := range []struct {
		name string
		who  func(int) (user, ip int)
	}{
		{"all different", allDifferent},
		{"one account", func(i int) (int, int) { return 0, i }},
		{"one address", func(i int) (int, int) { return i, 1 }},
	} {
		var scanned, served [2]float64
		for i, n := range []int{small, 10 * small} {
			if err := b.write("events.jsonl", func(w io.Writer) { failures(w, start, 0, n, shape.who) }); err != nil {
				return err
			}
			r, err := b.scan(3, n, "events.jsonl")
			for run := 0; run < 3 && err == nil; run++ {
				err = b.serving(func(s *server) error {
					began := time.Now()
					err := s.postAll(n, func(w io.Writer, from, n int) { failures(w, start, from, n, shape.who) })
					if took := time.Since(began).Seconds(); run == 0 || took < served[i] {
						served[i] = took
					}
					return err
				})
			}
			if scanned[i] = r.seconds; err != nil {
				return err
			}
		}
		fmt.Printf("%-14s ten times the input takes scan %4.1f times as long (%.0f events/s), and serve %4.1f times (%.0f events/s)\n",
			shape.name, scanned[1]/scanned[0], 10*small/scanned[1], served[1]/served[0], 10*small/served[1])
	}
	return nil
}
