package stats

import (
	"cmp"
	"slices"
	"strings"
)

// topSize is how many names a stored top list keeps.
const topSize = 128

// top counts the most frequent names of a span of time in bounded space, by
// Space-Saving (Metwally, Agrawal and El Abbadi, 2005). A name that has more
// than one part in topSize of the attempts is sure to be in it.
type top struct {
	// Names returns how often each was counted since it came in, and how often at
	// most before that.
	Names map[string][2]int64 `json:"names,omitempty"`
	// Floor is the most that a name which is left out can have had. While it is
	// zero, the counts are exact.
	Floor int64 `json:"floor,omitempty"`
}

// tops has the top lists of one span of time.
type tops [lists]top

func (t *tops) count(a *arrival) {
	for i, name := range a.Names {
		if name != "" {
			t[i].add(name, a.N)
		}
	}
}

func (t *top) add(name string, n int64) {
	if t.Names == nil {
		t.Names = map[string][2]int64{}
	}
	entry, known := t.Names[name]
	if !known {
		entry[1] = t.Floor
	}
	entry[0] += n
	t.Names[name] = entry
}

func (t *top) trim() {
	if len(t.Names) <= topSize {
		return
	}
	most := make([]Ranked, 0, len(t.Names))
	for name, entry := range t.Names {
		most = append(most, Ranked{name, entry[0] + entry[1]})
	}
	slices.SortFunc(most, byCount)
	t.Floor = max(t.Floor, most[topSize].Count)
	for _, r := range most[topSize:] {
		delete(t.Names, r.Name)
	}
}

// merge adds the lists of another span of time. The result is only for reading.
func (t *tops) merge(other *tops) {
	for i := range other {
		for name, entry := range other[i].Names {
			t[i].add(name, entry[0])
		}
		t[i].Floor += other[i].Floor
	}
}

// Ranked is a line of a top list.
type Ranked struct {
	Name  string `json:"name"`
	Count int64  `json:"count"`
}

func byCount(a, b Ranked) int {
	if a.Count != b.Count {
		return cmp.Compare(b.Count, a.Count)
	}
	return strings.Compare(a.Name, b.Name)
}

func (t *top) first(n int) []Ranked {
	ranked := []Ranked{}
	for name, entry := range t.Names {
		if entry[0] > 0 {
			ranked = append(ranked, Ranked{name, entry[0]})
		}
	}
	slices.SortFunc(ranked, byCount)
	return ranked[:min(len(ranked), n)]
}
