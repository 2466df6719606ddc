package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"path/filepath"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/source/file"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

// blocks replays a recorded sshd log against three blocking policies.
func (b *bench) blocks() error {
	ctx := context.Background()
	attempts, err := readAttempts(ctx, filepath.Join(b.data, sshdLog))
	if err != nil {
		return err
	}
	server, err := newPipeline(ctx)
	if err != nil {
		return err
	}
	defer server.Close()
	for _, p := range []struct {
		name string
		policy
	}{
		{"Knockwatch, default settings", server},
		{"fail2ban's default policy (5 in 10m, then 10m)", newJail(10*time.Minute, 1)},
		{"the same with a 1h ban that doubles", newJail(time.Hour, 2)},
	} {
		r, err := replayAgainst(p.policy, attempts)
		if err != nil {
			return err
		}
		fmt.Printf("%s: %.1f%% of %d guesses arrive while blocked; addresses that sign in: %d, blocked at any time: %d\n",
			p.name, 100*r.share(), r.guesses, r.owners, r.blockedOwners)
		if p.policy == server && r.blockedOwners > 0 {
			return errors.New("an address that signs in was blocked")
		}
	}
	fmt.Println("This assumes attackers who do not adapt: they keep their addresses and pace when they are blocked.")
	fmt.Println("A blocked guess is not shown to the policy. fail2ban's is modelled, and counts the same guesses as Knockwatch.")
	return nil
}

// policy decides whom to block. Its calls come in order of time.
type policy interface {
	see(e login.Event) error
	blocked(ip netip.Addr, at time.Time) (bool, error)
}

type replayResult struct{ guesses, blockedGuesses, owners, blockedOwners int }

func (r replayResult) share() float64 { return float64(r.blockedGuesses) / float64(r.guesses) }

// replayAgainst shows a policy only the attempts that it lets through, as behind a firewall.
func replayAgainst(p policy, attempts []login.Event) (replayResult, error) {
	var r replayResult
	wasBlocked := map[netip.Addr]bool{} // for each address that signs in
	for _, e := range attempts {
		if e.Outcome == login.Success {
			wasBlocked[e.IP] = false
		}
	}
	for _, e := range attempts {
		blocked, err := p.blocked(e.IP, e.Time)
		if err != nil {
			return r, err
		}
		if e.Outcome.Guess() {
			r.guesses++
			if blocked {
				r.blockedGuesses++
			}
		}
		if blocked {
			continue
		}
		if err := p.see(e); err != nil {
			return r, err
		}
		// Any attempt can begin a block that covers an owner, such as that of a subnet.
		for ip := range wasBlocked {
			blocked, err := p.blocked(ip, e.Time)
			if err != nil {
				return r, err
			}
			wasBlocked[ip] = wasBlocked[ip] || blocked
		}
	}
	for _, blocked := range wasBlocked {
		r.owners++
		if blocked {
			r.blockedOwners++
		}
	}
	return r, nil
}

// pipeline is the server's own engine and block list, on a clock that follows the log.
type pipeline struct {
	*app.App
	ctx context.Context
	now time.Time
}

func newPipeline(ctx context.Context) (*pipeline, error) {
	cfg, err := config.Load(config.Sources{Flags: map[string]string{"tz": "UTC"}})
	if err != nil {
		return nil, err
	}
	p := &pipeline{ctx: ctx, now: time.Now()}
	p.App, err = app.New(cfg, memory.New(), slog.New(slog.DiscardHandler), func() time.Time { return p.now })
	return p, err
}

func (p *pipeline) ingest(e login.Event) (engine.Counts, error) {
	p.now = e.Time
	return p.Engine.Ingest(p.ctx, []login.Event{e}, nil)
}

func (p *pipeline) see(e login.Event) error {
	_, err := p.ingest(e)
	return err
}

func (p *pipeline) blocked(ip netip.Addr, at time.Time) (blocked bool, err error) {
	p.now = at
	err = p.DB.View(p.ctx, func(tx *store.Tx) error {
		blocked = p.Blocks.Find(tx, ip) != nil
		return nil
	})
	return blocked, err
}

// readAttempts returns one event for each attempt in an sshd log, in order. sshd writes
// several lines for one, and a pipeline of its own says which of them count.
func readAttempts(ctx context.Context, path string) ([]login.Event, error) {
	counter, err := newPipeline(ctx)
	if err != nil {
		return nil, err
	}
	defer counter.Close()
	for _, rule := range counter.Config.Rules {
		rule.Observe = nil // counting needs no rules
	}
	var lines, attempts []login.Event
	sink := source.Sink{Events: func(events []login.Event) error {
		lines = append(lines, events...)
		return nil
	}}
	if _, err := file.Scan(ctx, counter.Reader(2025, func(string) {}), []string{path}, file.ScanOptions{Sink: sink}); err != nil {
		return nil, err
	}
	slices.SortFunc(lines, func(a, b login.Event) int { return engine.Compare(&a, &b) })
	for _, e := range lines {
		counts, err := counter.ingest(e)
		if err != nil {
			return nil, err
		}
		if counts.Logins > 0 {
			attempts = append(attempts, e)
		}
	}
	return attempts, nil
}

// These are fail2ban's defaults.
const (
	maxRetry = 5
	findTime = 10 * time.Minute
)

// jail models fail2ban's policy. Each ban of an address is factor times as long as its last.
type jail struct {
	banTime, factor time.Duration
	clients         map[netip.Addr]jailed
}

type jailed struct {
	failures []time.Time
	lastBan  time.Duration
	until    time.Time
}

func newJail(banTime time.Duration, factor int) *jail {
	return &jail{banTime, time.Duration(factor), map[netip.Addr]jailed{}}
}

func (j *jail) see(e login.Event) error {
	if !e.Outcome.Guess() {
		return nil
	}
	c := j.clients[e.IP]
	c.failures = slices.DeleteFunc(append(c.failures, e.Time), func(t time.Time) bool { return e.Time.Sub(t) > findTime })
	if len(c.failures) >= maxRetry {
		ban := max(j.banTime, j.factor*c.lastBan)
		c = jailed{lastBan: ban, until: e.Time.Add(ban)}
	}
	j.clients[e.IP] = c
	return nil
}

func (j *jail) blocked(ip netip.Addr, at time.Time) (bool, error) {
	return j.clients[ip].until.After(at), nil
}
