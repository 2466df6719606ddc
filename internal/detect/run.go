package detect

import (
	"cmp"
	"maps"
	"slices"
	"time"
)

// stamp is a time in Unix microseconds, or the difference of two.
type stamp int64

func at(t time.Time) stamp              { return stamp(t.UnixMicro()) }
func span(d time.Duration) stamp        { return stamp(d.Microseconds()) }
func (s stamp) time() time.Time         { return time.UnixMicro(int64(s)).UTC() }
func (s stamp) duration() time.Duration { return time.Duration(s) * time.Microsecond }

// interval is the time from First to Last, both included.
type interval struct {
	First stamp `json:"first"`
	Last  stamp `json:"last"`
}

func instant(t stamp) interval { return interval{t, t} }

// gap gives the time between two intervals, or zero when they overlap.
func (i interval) gap(other interval) stamp { return max(other.First-i.Last, i.First-other.Last, 0) }

func (i interval) union(other interval) interval {
	return interval{min(i.First, other.First), max(i.Last, other.Last)}
}

// mark is what a run remembers of one event, or of several with the same Key.
type mark struct {
	interval
	Key   string `json:"key,omitempty"`
	Label string `json:"label,omitempty"`
}

// run is an episode: events with no gap between them longer than a rule's
// window. It is the same in whatever order the events came, which is what lets
// the rules take late ones.
type run struct {
	interval
	Count    int    `json:"count"`
	Opener   string `json:"opener"` // the first event
	Incident string `json:"incident,omitempty"`
	Event    string `json:"event,omitempty"` // the incident's evidence
	Marks    []mark `json:"marks,omitempty"` // a sample, in the order of Last
	Told     bool   `json:"told,omitempty"`  // set only by a store that other programs share
}

// runs are in order of time, and further apart than the window.
type runs []*run

const (
	// keepRuns is how many of the latest runs are kept however old they are.
	keepRuns = 4
	maxRuns  = 128
)

// add puts events among the runs, joining those that they bridge, and returns
// the run that holds them now. When two joined runs had an incident each, the
// earlier one goes on and the others are returned.
func (rs *runs) add(events *run, window stamp) (joined *run, absorbed []string) {
	from := 0
	for from < len(*rs) && (*rs)[from].Last+window < events.First {
		from++
	}
	to := from
	for to < len(*rs) && (*rs)[to].gap(events.interval) <= window {
		to++
	}
	if from == to {
		joined = new(*events) // so that the caller's, mostly absorbed, need not be on the heap
		*rs = slices.Insert(*rs, from, joined)
		rs.trim(joined, window)
		return joined, nil
	}
	joined = (*rs)[from]
	for _, other := range (*rs)[from+1 : to] {
		absorbed = joined.absorb(other, absorbed)
	}
	absorbed = joined.absorb(events, absorbed)
	*rs = slices.Delete(*rs, from+1, to)
	return joined, absorbed
}

func (r *run) absorb(other *run, absorbed []string) []string {
	if other.First < r.First || other.First == r.First && other.Opener < r.Opener {
		r.Opener = other.Opener
	}
	if r.Incident == "" {
		r.Incident, r.Event = other.Incident, other.Event
	} else if other.Incident != "" {
		absorbed = append(absorbed, other.Incident)
	}
	r.interval = r.union(other.interval)
	r.Count += other.Count
	r.Told = r.Told || other.Told
	r.mergeMarks(other.Marks)
	return absorbed
}

func (r *run) mergeMarks(marks []mark) {
	late := len(r.Marks) > 0 && len(marks) > 0 && marks[0].Last < r.Marks[len(r.Marks)-1].Last
	if r.Marks = append(r.Marks, marks...); late {
		slices.SortStableFunc(r.Marks, func(a, b mark) int { return cmp.Compare(a.Last, b.Last) })
	}
}

// trim drops the old runs that a late event could no longer reach. It measures
// from the run in hand and always keeps the latest, so neither a stray date in
// the future nor an old file can push out what matters now.
func (rs *runs) trim(current *run, window stamp) {
	all := *rs
	kept := all[:0]
	for i, r := range all {
		fromEnd := len(all) - i
		if r == current || fromEnd <= keepRuns || fromEnd <= maxRuns && r.gap(current.interval) <= window+span(Lateness) {
			kept = append(kept, r)
		}
	}
	*rs = kept
}

// runsBy keeps runs apart by some value, such as a country.
type runsBy map[string]runs

const maxValues = 64

// add is [runs.add] for one value. The value unseen for longest gives way.
func (m *runsBy) add(value string, events *run, window stamp) (*run, []string) {
	if *m == nil {
		*m = runsBy{}
	}
	rs := (*m)[value]
	if rs == nil && len(*m) >= maxValues {
		dropOldest(*m, func(rs runs) stamp { return rs[len(rs)-1].Last })
	}
	joined, absorbed := rs.add(events, window)
	(*m)[value] = rs
	return joined, absorbed
}

// dropOldest deletes the entry unseen for longest and, of equals, the first by its key.
func dropOldest[V any](m map[string]V, last func(V) stamp) {
	older := func(a, b string) int { return cmp.Or(cmp.Compare(last(m[a]), last(m[b])), cmp.Compare(a, b)) }
	delete(m, slices.MinFunc(slices.Collect(maps.Keys(m)), older))
}

func (m runsBy) values() []string {
	return slices.Sorted(maps.Keys(m))
}

// maxLabels is how many addresses or users an incident shows.
const maxLabels = 10

// labels gives the distinct labels of the run's marks.
func (r *run) labels() []string {
	var labels []string
	for _, m := range r.Marks {
		if m.Label != "" && len(labels) < maxLabels && !slices.Contains(labels, m.Label) {
			labels = append(labels, m.Label)
		}
	}
	return labels
}
