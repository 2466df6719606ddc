package detect

import (
	"cmp"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

// This file has what slow_guessing and subnet_guessing share.

// isGuessOrSignIn leaves out what an alarm caused to be read. That is a few minutes of
// errors and no successes, so it can show neither a slow pace nor who the owners are.
func isGuessOrSignIn(o *Observation) bool {
	return (o.Event.Outcome.Guess() || o.VerifiedSuccess()) && !o.Event.FromAlarm && o.AddressCounts()
}

// onGuess is for a record that an ordinary sign-in does not use.
func onGuess(key KeyFunc) KeyFunc {
	return func(o *Observation) Key {
		if !o.Event.Outcome.Guess() {
			return Key{}
		}
		return key(o)
	}
}

// Guessing is the record of the failures from one client, or from one subnet.
type Guessing struct {
	// Failures has all failures, the owners' too. The only samples are the times by
	// which an episode had fired.
	Failures Episodes `json:"failures"`
	// Guesses are the latest failures that were not by owners, in order.
	Guesses []guess `json:"guesses"`
}

// guess is a failure that may count towards a block. Whether it does is asked for a point
// in time, so that a sign-in has the same effect whether it is read early or late.
type guess struct {
	At      micros `json:"at"`
	Name    string `json:"name,omitempty"`   // the resource, or the account's key if that is long
	Client  string `json:"client,omitempty"` // set in a subnet's record
	Unknown bool   `json:"unknown,omitempty"`
	Probed  bool   `json:"probed,omitempty"` // see [login.Event.AlwaysProbed]
	// OnlyKeys is set if no password was tried.
	OnlyKeys bool `json:"keys,omitempty"`
	// OwnerSince is when the account first signed in from the client. From then on the
	// guess is taken for a mistype.
	OwnerSince micros `json:"owner,omitempty"`
	// KnownSince is when any account first signed in from the client.
	KnownSince micros `json:"known,omitempty"`
}

const maxNameLength = 64

func (o *Observation) guessName() string {
	if len(o.Resource) > maxNameLength {
		return o.Account
	}
	return o.Resource
}

// guessTest reports whether guesses, which are the start of an episode, fire a rule at the
// time of the last one. It returns the time of the earliest guess that it needed, or zero.
type guessTest func(r *Rule, guesses []guess) (since micros)

// add counts the failure, with client as its [guess.Client]. since is for [Finding.Since].
func (g *Guessing) add(o *Observation, client string, test guessTest) (ep *Episode, since micros, fired bool) {
	ep = o.Add(&g.Failures)
	if o.Mistype || o.byOwner() {
		return ep, 0, ep.Incident != ""
	}
	i := len(g.Guesses)
	for i > 0 && g.Guesses[i-1].At > o.time {
		i--
	}
	g.Guesses = slices.Insert(g.Guesses, i, guess{
		At: o.time, Name: o.guessName(), Client: client,
		Unknown: o.Event.Outcome == login.UnknownUser, Probed: o.Event.AlwaysProbed(), OnlyKeys: o.Event.OnlyOfferedKeys(),
		OwnerSince: o.ownerSince(), KnownSince: o.owners().since(login.Client(o.Event.IP), o.time),
	})
	guesses := g.during(ep)
	since = test(o.Rule, guesses)
	if ep.Incident != "" {
		return ep, since, true
	}
	fired = since != 0 || (o.time < ep.Last && everFires(o.Rule, guesses, test))
	if fired {
		ep.Samples = []sample{{interval: instant(ep.Last)}}
	}
	return ep, since, fired
}

// during returns the guesses of an episode.
func (g *Guessing) during(ep *Episode) []guess {
	n := len(g.Guesses)
	if n == 0 || (ep.First <= g.Guesses[0].At && g.Guesses[n-1].At <= ep.Last) {
		return g.Guesses
	}
	position := func(t micros) int {
		i, _ := slices.BinarySearchFunc(g.Guesses, t, func(g guess, t micros) int { return cmp.Compare(g.At, t) })
		return i
	}
	return g.Guesses[position(ep.First):position(ep.Last+1)]
}

func everFires(r *Rule, guesses []guess, test guessTest) bool {
	for n := range guesses {
		if test(r, guesses[:n+1]) != 0 {
			return true
		}
	}
	return false
}

// signIn handles an account's first sign-in from a client, and reports whether the record has
// changed. If the sign-in was read late, it withdraws the incidents that it would have prevented.
func (g *Guessing) signIn(o *Observation, client string, test guessTest) (changed bool) {
	for i := range g.Guesses {
		guess := &g.Guesses[i]
		if guess.Client != client || guess.At-o.time > span(OwnerWindow) {
			continue
		}
		changed = true
		guess.KnownSince = earliest(guess.KnownSince, o.time)
		if guess.Name == o.guessName() {
			guess.OwnerSince = earliest(guess.OwnerSince, o.time)
		}
	}
	for _, ep := range g.Failures {
		firedLater := len(ep.Samples) > 0 && o.time < ep.Samples[0].Last
		if changed && firedLater && !everFires(o.Rule, g.during(ep), test) {
			o.Withdraw(ep.Incident, knownEarlier)
			ep.Incident, ep.Evidence, ep.Samples = "", "", nil
		}
	}
	return changed
}

// finding returns the parts of a finding that both rules share.
func (g *Guessing) finding(since micros, format func(*Finding)) Finding {
	f := Finding{guessing: g, format: format}
	if since != 0 {
		f.Since = since.time()
	}
	return f
}

// labels returns the names and clients of the episode's latest guesses.
func (g *Guessing) labels(ep *Episode) (names, clients []string) {
	add := func(labels []string, label string) []string {
		if label == "" || len(labels) == maxLabels || slices.Contains(labels, label) {
			return labels
		}
		return append(labels, label)
	}
	for _, guess := range g.during(ep) {
		if strings.Contains(guess.Name, "/") {
			names = add(names, guess.Name)
		}
		clients = add(clients, guess.Client)
	}
	return names, clients
}
