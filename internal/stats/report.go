package stats

import (
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Figures count attempts.
type Figures struct {
	Attempts int64 `json:"attempts"`
	// Successes had the right password or key. Of those, Stopped were denied or did
	// not pass a second factor, and SignedIn are the rest.
	Successes int64 `json:"successes"`
	SignedIn  int64 `json:"signed_in"`
	Stopped   int64 `json:"stopped"`
	Failures  int64 `json:"failures"`
	// Abnormal attempts scored past the bound of "allow".
	Abnormal int64 `json:"abnormal"`
}

func (f *Figures) add(counter string, n int64) {
	outcome, isOutcome := strings.CutPrefix(counter, outcomeCounter)
	switch {
	case counter == abnormalCounter:
		f.Abnormal += n
	case counter == stoppedCounter:
		f.Stopped += n
	case outcome == string(login.Success):
		f.Successes += n
	case login.Outcome(outcome).Failed():
		f.Failures += n
	}
	if isOutcome {
		f.Attempts += n
	}
}

// Point has the figures of one step of a [Report], from Time on.
type Point struct {
	Time time.Time `json:"time"`
	Figures
}

// Top ranks by the attempts that failed, were abnormal or were denied.
type Top struct {
	Accounts  []Ranked `json:"accounts"`
	Addresses []Ranked `json:"addresses"`
	Networks  []Ranked `json:"networks"`
	Countries []Ranked `json:"countries"`
	// Approximate is set when there were too many names or attempts to count each one.
	Approximate bool `json:"approximate"`
}

// Report has the figures of the attempts with Since <= time < Until. Its JSON is
// part of the API.
type Report struct {
	Since time.Time `json:"since"`
	Until time.Time `json:"until"`
	Figures
	// Challenges scored in the honeypot's band.
	Challenges int64 `json:"challenges"`
	// Factors counts the attempts to whose score each factor added. Foreign are
	// those of the factor "ip" that came from another country.
	Factors  map[string]int64 `json:"factors"`
	Foreign  int64            `json:"foreign"`
	Outcomes map[string]int64 `json:"outcomes"`
	Actions  map[string]int64 `json:"actions"`

	Step   int64   `json:"step_seconds"`
	Series []Point `json:"series"`
	Top    Top     `json:"top"`
}

// maxPoints is about as many bars as a phone can show.
const maxPoints = 64

func newReport(since, until time.Time) *Report {
	r := &Report{
		Since: since, Until: until, Outcomes: map[string]int64{}, Actions: map[string]int64{},
		Factors: map[string]int64{"ip": 0, "anonymous": 0, "user_agent": 0, "referer": 0, "language": 0},
	}
	length := until.Unix() - since.Unix()
	r.Step = ceil(length/maxPoints+1, day)
	for _, step := range []int64{12 * hour, 6 * hour, 3 * hour, hour, 6 * bucket, 3 * bucket, bucket} {
		if length <= step*maxPoints {
			r.Step = step
		}
	}
	for at := floor(since.Unix(), r.Step); time.Unix(at, 0).Before(until); at += r.Step {
		r.Series = append(r.Series, Point{Time: time.Unix(at, 0).UTC()})
	}
	return r
}

// add takes a counter of a span that begins at second and lies within one step.
func (r *Report) add(second int64, counter string, n int64) {
	if n == 0 {
		return
	}
	r.Figures.add(counter, n)
	r.Series[(second-r.Series[0].Time.Unix())/r.Step].add(counter, n)
	switch kind, name, _ := strings.Cut(counter, "/"); {
	case counter == challengeCounter:
		r.Challenges += n
	case counter == foreignCounter:
		r.Foreign += n
	case kind+"/" == factorCounter:
		r.Factors[name] += n
	case kind+"/" == outcomeCounter:
		r.Outcomes[name] += n
	case kind+"/" == actionCounter:
		r.Actions[name] += n
	}
}

// splitSuccesses fills in Stopped and SignedIn. Earlier releases did not count stopped
// attempts, so taking back one of theirs can leave the counter below zero.
func (r *Report) splitSuccesses() {
	r.Stopped = 0
	for i := range r.Series {
		p := &r.Series[i]
		p.Stopped = max(p.Stopped, 0)
		p.SignedIn = p.Successes - p.Stopped
		r.Stopped += p.Stopped
	}
	r.SignedIn = r.Successes - r.Stopped
}

func (r *Report) addParts(p *parts, from, to int64) {
	for offset, counters := range p.Totals {
		if at := p.Start + offset; from <= at && at < to {
			for name, n := range counters {
				r.add(at, name, n)
			}
		}
	}
}
