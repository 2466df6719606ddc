package detect

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
)

// The ids of the rules about where a sign-in came from.
const (
	NewCountry       = "new_country"
	ImpossibleTravel = "impossible_travel"
)

// placeCounts leaves out proxies, whose place says nothing about the person behind them.
func placeCounts(o *Observation) bool {
	return o.VerifiedSuccess() && o.AddressCounts() && !o.detector.proxies.Contains(o.Event.IP)
}

func newCountry() *Rule {
	return &Rule{
		ID:       NewCountry,
		Title:    "Sign-in from a new country",
		Advice:   askOwnerAdvice,
		Subject:  SubjectAccount,
		Settings: Settings{Enabled: true, Severity: incident.High, Notify: true, Window: 365 * duration.Day},
		Applies:  func(o *Observation) bool { return placeCounts(o) && o.Event.Country != "" },
		Needs:    []KeyFunc{historyKey},
		Observe: func(o *Observation) {
			history := Change[History](o, historyKey(o))
			o.reportIfNew(&history.Countries, o.Event.Country, history.usedCountryUnderOtherData(o), func(country string) string {
				return "Signed in from a country that is new to this account: " + country + "."
			})
		},
	}
}

// usedCountryUnderOtherData reports whether the event's country is missing from the
// history only because the address data has changed, by an upgrade or `geo update`.
// It is, if the current data puts an address that the account used before in that country.
func (h *History) usedCountryUnderOtherData(o *Observation) bool {
	country := o.Event.Country
	if o.Enrich == nil || len(h.Countries.Values) == 0 || h.Countries.Values[country] != nil {
		return false
	}
	inCountry := func(addr netip.Addr) bool {
		probe := login.Event{IP: addr}
		o.Enrich(&probe)
		return probe.Country == country
	}
	if !inCountry(o.Event.IP) { // the event brought its own country
		return false
	}
	return slices.ContainsFunc(h.Clients, func(c usedClient) bool {
		usedBefore := cmp.Or(c.Earlier, c.First) < o.time && o.time <= c.Last+o.Rule.window()
		placeCounted := !o.detector.allow.Overlaps(c.Client) && !o.detector.proxies.Overlaps(c.Client)
		return usedBefore && placeCounted && inCountry(c.Client.Addr())
	})
}

func impossibleTravel() *Rule {
	return &Rule{
		ID:       ImpossibleTravel,
		Title:    "Sign-ins too far apart to be one person",
		Advice:   "Ask the owner about both places. If one is not theirs, change the password.",
		Subject:  SubjectAccount,
		Verdict:  cases.Unusual,
		Settings: Settings{Enabled: true, Severity: incident.High, Notify: true},
		Applies: func(o *Observation) bool {
			return placeCounts(o) && o.Event.Located() && !o.Event.Anonymized() && !o.Event.Relay
		},
		Needs:   []KeyFunc{historyKey},
		Observe: observeTravel,
	}
}

const (
	minDistance = 500.0  // km; geolocation is too coarse for anything nearer
	maxSpeed    = 900.0  // km/h, the speed of an airliner
	earthRadius = 6371.0 // km
	// visitGap is less than minDistance takes at maxSpeed, so merging sign-ins that are
	// this close together into one visit changes no result.
	visitGap = 30 * time.Minute
	// keepVisits is enough because no place is more than a day's flight away.
	keepVisits = 48 * time.Hour
	// tripWindow is how close together impossible trips must be to share an incident.
	tripWindow = time.Hour
)

// visit is a series of sign-ins from one client in one place.
type visit struct {
	interval
	Client    netip.Prefix `json:"client"`
	Latitude  float64      `json:"latitude"`
	Longitude float64      `json:"longitude"`
	Name      string       `json:"name"`
}

func observeTravel(o *Observation) {
	e := o.Event
	history := Change[History](o, historyKey(o))
	here := visit{instant(o.time), login.Client(e.IP), e.Latitude, e.Longitude, addressAndPlace(e)}
	there, found := history.unreachableFrom(here)
	history.addVisit(here)
	if !found {
		return
	}
	trip := o.asEpisode()
	trip.interval = trip.union(instant(min(max(o.time, there.First), there.Last)))
	ep := o.merge(&history.Travel, trip, span(tripWindow))
	if ep.Incident == "" {
		ep.Count++ // the sign-in at the other end of the first trip
	}
	o.Report(ep, Finding{
		Addresses: []string{login.FormatNetwork(there.Client), o.Client},
		Summary: fmt.Sprintf("Signed in from %s and from %s, %.0f km apart, within %s.",
			there.Name, here.Name, distance(there, here), roughly(trip.Last-trip.First)),
	})
}

// unreachableFrom returns, of the visits that are too far from here to be the same
// person's, the one that is closest in time.
func (h *History) unreachableFrom(here visit) (closest visit, found bool) {
	for _, v := range h.Visits {
		km, gap := distance(v, here), v.gap(here.interval)
		unreachable := v.Client != here.Client && km > minDistance && km > maxSpeed*gap.duration().Hours()
		if unreachable && (!found || gap < closest.gap(here.interval)) {
			closest, found = v, true
		}
	}
	return closest, found
}

func (h *History) addVisit(here visit) {
	i := slices.IndexFunc(h.Visits, func(v visit) bool {
		samePlace := v.Latitude == here.Latitude && v.Longitude == here.Longitude
		return v.Client == here.Client && samePlace && v.gap(here.interval) <= span(visitGap)
	})
	if i >= 0 {
		h.Visits[i].interval = h.Visits[i].union(here.interval)
		return
	}
	h.Visits = append(h.Visits, here)
	slices.SortStableFunc(h.Visits, func(a, b visit) int { return cmp.Compare(b.Last, a.Last) })
	h.Visits = h.Visits[:min(len(h.Visits), maxValues)]
	h.Visits = slices.DeleteFunc(h.Visits, func(v visit) bool { return v.Last+span(keepVisits) < here.First })
}

// distance returns the great-circle distance in km, by the haversine formula.
func distance(a, b visit) float64 {
	const radian = math.Pi / 180
	north := math.Sin((b.Latitude - a.Latitude) * radian / 2)
	east := math.Sin((b.Longitude - a.Longitude) * radian / 2)
	h := north*north + math.Cos(a.Latitude*radian)*math.Cos(b.Latitude*radian)*east*east
	return 2 * earthRadius * math.Asin(math.Sqrt(min(h, 1)))
}
