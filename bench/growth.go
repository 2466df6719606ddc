package main

import (
	"fmt"
	"io"
	"net/netip"
	"time"
)

// address returns a different public address for each n.
func address(n int) netip.Addr {
	return netip.AddrFrom4([4]byte{11, byte(n >> 16), byte(n >> 8), byte(n)})
}

// logins writes n logins, ten a second from start on: those of fields(from), fields(from+1) and so on.
func logins(w io.Writer, start time.Time, from, n int, fields func(int) string) {
	for i := from; i < from+n; i++ {
		fmt.Fprintf(w, `{"time":%q,%s}`+"\n", start.Add(time.Duration(i)*time.Second/10).Format(time.RFC3339Nano), fields(i))
	}
}

func try(user, ip int, outcome string) string {
	return fmt.Sprintf(`"user":"user%d","ip":"%s","outcome":%q`, user, address(ip), outcome)
}

func allDifferent(i int) string { return try(i, i, "failure") }

// ingest times the posting of n logins to a new server.
func (b *bench) ingest(n int, start time.Time, fields func(int) string) (r result, err error) {
	err = b.serving(func(s *server) error {
		began := time.Now()
		err := s.postAll(n, func(w io.Writer, from, n int) { logins(w, start, from, n, fields) })
		r.seconds = time.Since(began).Seconds()
		return err
	})
	return r, err
}

func (b *bench) growth() error {
	const small = 20_000
	start := time.Now().UTC().Add(-24 * time.Hour)
	for _, shape := range []struct {
		name   string
		fields func(int) string
	}{
		{"all different", allDifferent},
		{"one account", func(i int) string { return try(0, i, "failure") }},
		{"one address", func(i int) string { return try(i, 1, "failure") }},
		{"with ids", func(i int) string { return fmt.Sprintf(`"id":"%d",%s`, i, allDifferent(i)) }},
		{"successes", func(i int) string { return try(i, i, "success") }},
	} {
		var scanned, served [2]float64
		for i, n := range []int{small, 10 * small} {
			if err := b.write("events.jsonl", func(w io.Writer) { logins(w, start, 0, n, shape.fields) }); err != nil {
				return err
			}
			best, err := takeTurns(b.turns(3),
				func() (result, error) { return b.scan(n, "events.jsonl") },
				func() (result, error) { return b.ingest(n, start, shape.fields) },
			)
			if err != nil {
				return err
			}
			scanned[i], served[i] = best[0].seconds, best[1].seconds
		}
		fmt.Printf("%-14s ten times the input takes scan %4.1f times as long (%.0f events/s), and serve %4.1f times (%.0f events/s)\n",
			shape.name, scanned[1]/scanned[0], 10*small/scanned[1], served[1]/served[0], 10*small/served[1])
	}
	return nil
}
