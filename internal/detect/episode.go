package detect

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"
)

// micros is a time in Unix microseconds, or the difference between two.
type micros int64

func at(t time.Time) micros              { return micros(t.UnixMicro()) }
func span(d time.Duration) micros        { return micros(d.Microseconds()) }
func (m micros) time() time.Time         { return time.UnixMicro(int64(m)).UTC() }
func (m micros) duration() time.Duration { return time.Duration(m) * time.Microsecond }

// interval is the time from First to Last, both included.
type interval struct {
	First micros `json:"first"`
	Last  micros `json:"last"`
}

func instant(t micros) interval { return interval{t, t} }

// gap returns the time between two intervals, or zero if they overlap.
func (i interval) gap(other interval) micros { return max(other.First-i.Last, i.First-other.Last, 0) }

func (i interval) union(other interval) interval {
	return interval{min(i.First, other.First), max(i.Last, other.Last)}
}

// Episode is a series of events with no gap longer than a rule's window. One
// episode has at most one incident.
//
// An episode comes out the same in whatever order its events arrive, which is how
// rules cope with late ones. A late event can fill the gap between two episodes.
// They are then merged, and the later one's incident is withdrawn.
type Episode struct {
	interval
	Count      int      `json:"count"`
	FirstEvent string   `json:"opener"`
	Incident   string   `json:"incident,omitempty"`
	Evidence   string   `json:"event,omitempty"` // the id of the event that the incident shows
	Samples    []sample `json:"marks,omitempty"` // sorted by Last; each rule limits how many it keeps
	Told       bool     `json:"told,omitempty"`  // see [Finding.Told]; set only by a store that other programs share
	// Familiar is set if the episode's value, such as a country, only looked new.
	Familiar bool `json:"familiar,omitempty"`
}

// sample is what an episode keeps of one event, or of several with the same Key.
type sample struct {
	interval
	Key   string `json:"key,omitempty"`
	Label string `json:"label,omitempty"` // an address or resource that the incident may show
}

// Episodes are sorted by time, and further apart than the rule's window.
type Episodes []*Episode

const (
	// minEpisodes is how many of the latest episodes are kept, however old they are.
	minEpisodes = 4
	maxEpisodes = 128
	// maxLabels is how many addresses or users an incident shows.
	maxLabels = 10
	// maxValues is how many countries, devices, clients and the like a record keeps.
	maxValues = 64
)

// Add counts the event in one of the episodes, using the rule's window, and returns that episode.
func (o *Observation) Add(episodes *Episodes) *Episode {
	return o.merge(episodes, o.asEpisode(), o.Rule.window())
}

// asEpisode returns an episode that holds only the event.
func (o *Observation) asEpisode() Episode {
	return Episode{interval: instant(o.time), Count: 1, FirstEvent: o.Event.ID}
}

func (o *Observation) addressSample() sample {
	return sample{interval: instant(o.time), Label: o.Client}
}

// merge is [Episodes.add], and withdraws the incidents that were merged away.
func (o *Observation) merge(episodes *Episodes, events Episode, window micros) *Episode {
	ep, absorbed := episodes.add(events, window)
	for _, id := range absorbed {
		o.Withdraw(id, "a late event joined it to "+ep.Incident)
	}
	return ep
}

// reportEvery is the Observe of a rule that every event fires. Events that are
// close together share an incident. what is the start of its summary.
func (o *Observation) reportEvery(episodes *Episodes, what string) {
	ep := o.Add(episodes)
	ep.addSamples(o.addressSample())
	ep.Samples = lastN(ep.Samples, maxLabels)
	if ep.Count > 1 {
		what += fmt.Sprintf(" %d times", ep.Count)
	}
	addresses := ep.labels()
	o.Report(ep, Finding{Summary: what + fromAddresses(addresses) + ".", Addresses: addresses, Since: o.Event.Time})
}

// add merges events with every episode within the window of them, and returns the
// resulting episode. It keeps the earliest incident; the ids of any others are
// returned as absorbed.
func (es *Episodes) add(events Episode, window micros) (merged *Episode, absorbed []string) {
	from := 0
	for from < len(*es) && (*es)[from].Last+window < events.First {
		from++
	}
	to := from
	for to < len(*es) && (*es)[to].gap(events.interval) <= window {
		to++
	}
	if from == to {
		merged = new(events)
		*es = slices.Insert(*es, from, merged)
		es.trim(merged, window)
		return merged, nil
	}
	merged = (*es)[from]
	for _, other := range (*es)[from+1 : to] {
		absorbed = merged.absorb(other, absorbed)
	}
	absorbed = merged.absorb(&events, absorbed)
	*es = slices.Delete(*es, from+1, to)
	return merged, absorbed
}

func (ep *Episode) absorb(other *Episode, absorbed []string) []string {
	if other.First < ep.First || (other.First == ep.First && other.FirstEvent < ep.FirstEvent) {
		ep.FirstEvent = other.FirstEvent
	}
	if ep.Incident == "" {
		ep.Incident, ep.Evidence = other.Incident, other.Evidence
	} else if other.Incident != "" {
		absorbed = append(absorbed, other.Incident)
	}
	ep.interval = ep.union(other.interval)
	ep.Count += other.Count
	ep.Told = ep.Told || other.Told
	ep.Familiar = ep.Familiar || other.Familiar
	ep.addSamples(other.Samples...)
	return absorbed
}

func (ep *Episode) addSamples(samples ...sample) {
	late := len(ep.Samples) > 0 && len(samples) > 0 && samples[0].Last < ep.Samples[len(ep.Samples)-1].Last
	ep.Samples = append(ep.Samples, samples...)
	if late {
		slices.SortStableFunc(ep.Samples, func(a, b sample) int { return cmp.Compare(a.Last, b.Last) })
	}
}

// labels returns the distinct labels of the episode's samples.
func (ep *Episode) labels() []string {
	var labels []string
	for _, s := range ep.Samples {
		if s.Label != "" && len(labels) < maxLabels && !slices.Contains(labels, s.Label) {
			labels = append(labels, s.Label)
		}
	}
	return labels
}

// trim drops the episodes that a late event can no longer reach. It measures from
// the current episode and always keeps the latest ones, so that neither a stray
// date in the future nor an old file can push out what matters now.
func (es *Episodes) trim(current *Episode, window micros) {
	all := *es
	kept := all[:0]
	for i, ep := range all {
		fromEnd := len(all) - i
		reachable := ep.gap(current.interval) <= window+span(Lateness)
		if ep == current || fromEnd <= minEpisodes || (fromEnd <= maxEpisodes && reachable) {
			kept = append(kept, ep)
		}
	}
	*es = kept
}

// episodesBy keeps separate episodes for each value of something, such as a country.
type episodesBy map[string]Episodes

// addBy is [Observation.Add] for the episodes of one value. If there are too many
// values, it drops the least recently seen.
func (o *Observation) addBy(m *episodesBy, value string) *Episode {
	if *m == nil {
		*m = episodesBy{}
	}
	episodes := (*m)[value]
	if episodes == nil && len(*m) >= maxValues {
		dropOldest(*m, func(es Episodes) micros { return es[len(es)-1].Last })
	}
	ep := o.Add(&episodes)
	(*m)[value] = episodes
	return ep
}

func (m episodesBy) values() []string { return slices.Sorted(maps.Keys(m)) }

// dropOldest deletes the least recently seen entry. Of equally old ones it deletes the smallest key.
func dropOldest[V any](m map[string]V, last func(V) micros) {
	older := func(a, b string) int { return cmp.Or(cmp.Compare(last(m[a]), last(m[b])), cmp.Compare(a, b)) }
	delete(m, slices.MinFunc(slices.Collect(maps.Keys(m)), older))
}

func lastN[T any](s []T, n int) []T { return s[max(len(s)-n, 0):] }
