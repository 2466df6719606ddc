package risk

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Everyone is what the logins of all of an application's accounts show about one login.
// No field is nil.
//
// Many logins read each of these records, so few should write them. A [Site] and a
// [Network] are samples that take fewer logins once they are large enough, and an
// [Address] changes only when it learns something new.
type Everyone struct {
	Site    *Site
	Network *Network
	Address *Address
}

// sampler chooses which verified logins a record learns from.
type sampler struct {
	Logins int       `json:"logins"`
	Last   time.Time `json:"last"`
}

// take reports whether to sample a login: every login until there are enough, and
// then one for each interval.
func (s *sampler) take(at time.Time, enough int, interval time.Duration) bool {
	if s.Logins >= enough && at.Sub(s.Last).Abs() < interval {
		return false
	}
	s.Logins++
	s.Last = at
	return true
}

// Site is a sample of an application's verified logins.
type Site struct {
	sampler
	Desktops int `json:"desktops"`
	// Values counts the most common values of each feature.
	Values map[string]map[string]int `json:"values"`
}

const (
	siteEnough = 500
	// siteHalveAt is the size at which the counts are halved, so that old logins fade.
	siteHalveAt = 4000
	maxValues   = 24
)

// Learn samples a verified login, and reports whether the record changed.
func (s *Site) Learn(e *login.Event) bool {
	if !s.take(e.Time, siteEnough, time.Minute) {
		return false
	}
	if e.Form == desktop {
		s.Desktops++
	}
	traits := traitsOf(e)
	for f := range featureCount {
		if value := f.value(&traits); value != (featureValue{}) {
			s.count(features[f].name, value.String())
		}
	}
	if s.Logins >= siteHalveAt {
		s.Logins /= 2
		s.Desktops /= 2
		for _, counts := range s.Values {
			for value := range counts {
				counts[value] /= 2
			}
		}
	}
	return true
}

// count adds one to a feature's value. A full table drops its rarest value to make room.
func (s *Site) count(feature, value string) {
	if s.Values == nil {
		s.Values = map[string]map[string]int{}
	}
	counts := s.Values[feature]
	if counts == nil {
		counts = map[string]int{}
		s.Values[feature] = counts
	}
	if _, found := counts[value]; !found && len(counts) >= maxValues {
		byCount := func(a, b string) int { return cmp.Or(cmp.Compare(counts[a], counts[b]), cmp.Compare(a, b)) }
		delete(counts, slices.MinFunc(slices.Collect(maps.Keys(counts)), byCount))
	}
	counts[value]++
}

// share estimates what share of the site's logins has a feature's value. It is never 0 or 1.
func (s *Site) share(feature, value string) float64 {
	counts := s.Values[feature]
	return float64(counts[value]+1) / float64(s.Logins+len(counts)+2)
}

// isMobileCarrier reports whether three or more accounts use the network and nine in ten
// of its logins are from phones. That means nothing on a site with almost no desktops.
func (all Everyone) isMobileCarrier() bool {
	n := all.Network
	siteHasDesktops := 5*all.Site.Desktops >= all.Site.Logins
	return siteHasDesktops && n.Accounts >= 3 && 10*n.Phones.Logins >= 9*n.Logins
}
