package lambda

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/store"
)

// maxAddresses limits the list in a response.
const maxAddresses = 100

// address is the result for an address with enough errors for a block.
type address struct {
	IP      string `json:"ip"`
	Errors  int    `json:"errors"`
	Blocked bool   `json:"blocked"`
	Reason  string `json:"reason,omitempty"` // why it is not blocked
}

type guesses struct {
	count int
	last  time.Time
}

// guesses counts the errors of each client.
func (r *logPass) guesses() map[netip.Prefix]guesses {
	all := map[netip.Prefix]guesses{}
	for i := range r.events {
		if e := &r.events[i]; e.IP.IsValid() && e.Outcome.Guess() {
			client := login.Client(e.IP)
			all[client] = guesses{count: all[client].count + 1, last: respond.Later(all[client].last, e.Time)}
		}
	}
	return all
}

// report lists the addresses that reached the threshold, the worst first.
func (r *logPass) report(ctx context.Context) error {
	all := r.guesses()
	maps.DeleteFunc(all, func(_ netip.Prefix, g guesses) bool { return g.count < r.Config.Rules.Get(detect.IPFailures).Threshold })
	clients := slices.SortedFunc(maps.Keys(all), netip.Prefix.Compare)
	slices.SortStableFunc(clients, func(a, b netip.Prefix) int { return all[b].count - all[a].count })
	for _, client := range clients[:min(len(clients), maxAddresses)] {
		a := address{IP: login.FormatNetwork(client), Errors: all[client].count}
		err := r.DB.View(ctx, func(tx *store.Tx) error {
			a.Blocked = r.Blocks.Find(tx, client.Addr()) != nil
			return nil
		})
		if err == nil && !a.Blocked {
			a.Reason, err = r.whyNotBlocked(ctx, a.IP, all[client].last)
		}
		if err != nil {
			return err
		}
		r.Addresses = append(r.Addresses, a)
	}
	return nil
}

func (r *logPass) whyNotBlocked(ctx context.Context, ip string, last time.Time) (string, error) {
	if maxAge := r.Config.Respond.MaxAge; r.DB.Now().Sub(last) > maxAge {
		return "the errors are older than respond.max_age (" + duration.Format(maxAge) + ")", nil
	}
	latest, err := r.DB.Incidents(ctx, store.IncidentQuery{Resource: "ip/" + ip, Page: store.Page{Limit: 1}})
	for _, inc := range latest {
		for _, a := range slices.Backward(inc.Actions) {
			if a.Kind == incident.Block && a.Reason != "" {
				return a.Reason, nil
			}
		}
	}
	return "it is in allow or trusted_proxies, its block was lifted, or its errors are too far apart", err
}
