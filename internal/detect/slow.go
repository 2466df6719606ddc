package detect

import (
	"fmt"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// SlowGuessing is the id of the rule for an address that keeps guessing at any pace.
const SlowGuessing = "slow_guessing"

// SlowGuessingOptions holds the settings that only slow_guessing has.
type SlowGuessingOptions struct {
	// Names is how many names that do not exist fire the rule, on a service that is always
	// probed and from an address that nobody has signed in from. So does one more of any
	// kind. The default leaves an owner two wrong names and then their own.
	Names int `yaml:"names" max:"100"`
}

// slowGuessing must come after new_ip, which tells it of an account's first sign-in from a client.
func slowGuessing() *Rule {
	return &Rule{
		ID:       SlowGuessing,
		Title:    "One address keeps guessing",
		Advice:   blockAdvice,
		Subject:  SubjectAddress,
		Response: incident.Block,
		Settings: Settings{Enabled: true, Severity: incident.Low, Window: duration.Day, Threshold: 30, Duration: duration.Day},
		Options:  &SlowGuessingOptions{Names: 3},
		Applies:  isGuessOrSignIn,
		Needs:    []KeyFunc{onGuess(slowKey), onGuess(ownersKey), onGuess(historyKey)},
		Observe:  observeSlowGuessing,
	}
}

func slowKey(o *Observation) Key { return Key{"slow/" + o.Client, o.Rule.Window} }

func observeSlowGuessing(o *Observation) {
	if o.Event.Outcome == login.Success {
		if o.cached.firstSignIn {
			g := Load[Guessing](o, slowKey(o))
			if g.signIn(o, "", keepsGuessing) {
				Save(o, slowKey(o), g)
			}
		}
		return
	}
	g := Change[Guessing](o, slowKey(o))
	ep, since, fired := g.add(o, "", keepsGuessing)
	if keep := 2 * o.Rule.Threshold; len(g.Guesses) > keep+keep/4 { // in steps, since each moves them all
		g.Guesses = slices.Delete(g.Guesses, 0, len(g.Guesses)-keep)
	}
	if fired {
		o.Report(ep, g.finding(since, formatSlowGuessing))
	}
}

// keepsGuessing is slow_guessing's [guessTest]. From an address that nobody has signed in
// from, guesses count at any pace. From any other, they count only within the window:
// many people may share it, and their mistypes would add up over the weeks. See also [keepsToFewNames].
func keepsGuessing(r *Rule, guesses []guess) (since micros) {
	now := guesses[len(guesses)-1].At
	probes := probeTally{names: make([]string, 0, 4)}
	count := 0
	for i := len(guesses) - 1; i >= 0; i-- {
		g := &guesses[i]
		stranger := !g.KnownSince.before(now)
		if g.OwnerSince.before(now) || (!stranger && now-g.At > r.window()) {
			continue
		}
		count++
		if count >= r.Threshold {
			return g.At
		}
		if stranger && g.Probed {
			probes.add(g)
			if probes.enough(r, now-g.At) {
				return g.At
			}
		}
	}
	return keepsToFewNames(r, guesses)
}

// keepsToFewNames is a [guessTest] for twice the threshold of wrong passwords, at any pace, on at
// most a third as many names as the threshold. The mistypes at a shared address are spread wider.
func keepsToFewNames(r *Rule, guesses []guess) (since micros) {
	needed := 2 * r.Threshold
	if len(guesses) < needed {
		return 0
	}
	now := guesses[len(guesses)-1].At
	var names []string
	for _, g := range slices.Backward(guesses) {
		if g.OnlyKeys || g.OwnerSince.before(now) {
			continue
		}
		if !slices.Contains(names, g.Name) {
			names = append(names, g.Name)
		}
		if g.Name == "" || len(names) > max(r.Threshold/3, 1) {
			return 0
		}
		needed--
		if needed == 0 {
			return g.At
		}
	}
	return 0
}

// On a service that is always probed, an address that nobody has signed in from is almost
// certainly a bot. The exception is an owner's first connection: a wrong name or two, or an
// agent with many keys, tried several times in a row and perhaps once more later.
const (
	// probeWeight is how many times a guess from such an address counts.
	probeWeight = 3
	// retryGap is how close guesses are for slow_guessing to count them as one try.
	retryGap = time.Minute
	// firstConnection is how long an owner may take to get in.
	firstConnection = time.Hour
)

// probeTally counts such guesses, latest first.
type probeTally struct {
	names        []string
	unknownNames int
	tries        int
	lastTry      micros
}

func (p *probeTally) add(g *guess) {
	if p.tries == 0 || p.lastTry-g.At >= span(retryGap) {
		p.tries++
		p.lastTry = g.At
	}
	if g.Name == "" || slices.Contains(p.names, g.Name) {
		return
	}
	p.names = append(p.names, g.Name)
	if g.Unknown {
		p.unknownNames++
	}
}

// enough reports whether the guesses, which took that long, fire the rule.
func (p *probeTally) enough(r *Rule, took micros) bool {
	names := r.Options.(*SlowGuessingOptions).Names
	if p.unknownNames >= names || len(p.names) > names {
		return true
	}
	weight := p.tries * probeWeight
	if len(p.names) == names {
		weight *= 2
	}
	return took > span(firstConnection) && weight >= r.Threshold
}

func formatSlowGuessing(f *Finding) {
	f.Users, _ = f.guessing.labels(f.episode)
	f.Summary = describeFailures(f.episode) + "."
	if len(f.Users) > 1 {
		f.Summary = fmt.Sprintf("%s, on %d or more names.", describeFailures(f.episode), len(f.Users))
	}
}
