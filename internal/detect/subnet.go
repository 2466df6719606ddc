package detect

import (
	"fmt"
	"slices"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// SubnetGuessing is the id of the rule for a subnet whose addresses take turns at guessing.
const SubnetGuessing = "subnet_guessing"

// minClients is how many clients it takes. Each counts for at most its share of the
// threshold, so that one attacker and a few neighbours' mistypes are not enough.
const minClients = 4

// subnetGuessing must come after new_ip, as [slowGuessing] must.
func subnetGuessing() *Rule {
	return &Rule{
		ID:       SubnetGuessing,
		Title:    "Addresses of one subnet take turns guessing",
		Advice:   "Block the subnet, unless it is a carrier's or a campus's that your own people use.",
		Subject:  SubjectSubnet,
		Response: incident.Block,
		Settings: Settings{Enabled: true, Severity: incident.Medium, Window: duration.Day, Threshold: 30, Duration: duration.Day},
		Applies: func(o *Observation) bool {
			return isGuessOrSignIn(o) && !o.detector.proxies.Contains(o.Event.IP)
		},
		Needs:   []KeyFunc{onGuess(subnetKey), onGuess(ownersKey), onGuess(historyKey)},
		Observe: observeSubnetGuessing,
	}
}

func subnetKey(o *Observation) Key { return Key{"subnet/" + o.subnet(), o.Rule.Window} }

func observeSubnetGuessing(o *Observation) {
	if o.Event.Outcome == login.Success {
		if o.cached.firstSignIn {
			o.signInFromSubnet()
		}
		return
	}
	g := Change[Guessing](o, subnetKey(o))
	ep, since, fired := g.add(o, o.Client, takeTurns)
	g.trimSubnet(o.Rule, o.Client)
	if fired {
		o.reportSubnet(g, ep, since)
	}
}

func (o *Observation) signInFromSubnet() {
	g := Load[Guessing](o, subnetKey(o))
	if g.signIn(o, o.Client, takeTurns) {
		Save(o, subnetKey(o), g)
	}
	// The subnet may be blocked now, and the block must leave this client out.
	for _, ep := range slices.Backward(g.Failures) {
		if ep.Incident != "" {
			o.reportSubnet(g, ep, 0)
			return
		}
	}
}

func (o *Observation) reportSubnet(g *Guessing, ep *Episode, since micros) {
	f := g.finding(since, formatSubnetGuessing)
	f.Spare = o.owners().at(o.time)
	if len(f.Spare) >= maxOwners {
		f.Excuse = "too many of the subnet's addresses have signed in to leave them all out"
	}
	o.Report(ep, f)
}

// clientShare is the most that one client counts towards the threshold.
func clientShare(r *Rule) int { return (r.Threshold + minClients - 1) / minClients }

// trimSubnet limits the guesses after one of client's has been added. The client has a limit
// of its own, so that a flood from it does not push out what the others did.
func (g *Guessing) trimSubnet(r *Rule, client string) {
	oldest, count := 0, 0
	for i := len(g.Guesses) - 1; i >= 0; i-- {
		if g.Guesses[i].Client == client {
			oldest = i
			count++
		}
	}
	if count > 2*clientShare(r) {
		g.Guesses = slices.Delete(g.Guesses, oldest, oldest+1)
	}
	if excess := len(g.Guesses) - 3*max(r.Threshold, minClients); excess > 0 {
		g.Guesses = slices.Delete(g.Guesses, 0, excess)
	}
}

// takeTurns is subnet_guessing's [guessTest].
func takeTurns(r *Rule, guesses []guess) (since micros) {
	type tally struct {
		client string
		weight int
	}
	now := guesses[len(guesses)-1].At
	share := clientShare(r)
	tallies := make([]tally, 0, 16)
	total := 0
	for i := len(guesses) - 1; i >= 0 && now-guesses[i].At <= r.window(); i-- {
		g := &guesses[i]
		if g.OwnerSince.before(now) {
			continue
		}
		weight := 1
		if g.Probed && !g.KnownSince.before(now) {
			weight = probeWeight
		}
		j := slices.IndexFunc(tallies, func(t tally) bool { return t.client == g.Client })
		if j < 0 {
			j = len(tallies)
			tallies = append(tallies, tally{client: g.Client})
		}
		weight = min(weight, share-tallies[j].weight)
		tallies[j].weight += weight
		total += weight
		if total >= r.Threshold && len(tallies) >= minClients {
			return g.At
		}
	}
	return 0
}

func formatSubnetGuessing(f *Finding) {
	f.Users, f.Addresses = f.guessing.labels(f.episode)
	f.Summary = fmt.Sprintf("%s, from %d or more addresses of the subnet.", describeFailures(f.episode), max(len(f.Addresses), minClients))
}
