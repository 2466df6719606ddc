package detect

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	minDistance = 500.0  // km; nearer than this, geolocation is too coarse to tell
	maxSpeed    = 900.0  // km/h, an airliner's
	earthRadius = 6371.0 // km
	// stay is less than minDistance takes at maxSpeed, so joining sign-ins this
	// close together into one visit changes no verdict.
	stay = 30 * time.Minute
)

// visit is a stretch of sign-ins from one client in one place.
type visit struct {
	interval
	Client    netip.Prefix `json:"client"`
	Latitude  float64      `json:"latitude"`
	Longitude float64      `json:"longitude"`
	Name      string       `json:"name"`
}

// travel is impossible_travel.
func (o *observation) travel() {
	if !o.e.Located() || o.e.Anonymized() {
		return
	}
	here := visit{instant(o.t), login.Client(o.e.IP), o.e.Latitude, o.e.Longitude, located(o.e)}
	var closest *visit // in time, of those that cannot have been the same person's
	for _, v := range o.History.Visits {
		km := distance(v, here)
		impossible := v.Client != here.Client && km > minDistance && km > maxSpeed*v.gap(here.interval).duration().Hours()
		if impossible && (closest == nil || v.gap(here.interval) < closest.gap(here.interval)) {
			closest = &v
		}
	}
	o.History.visit(here)
	if closest == nil {
		return
	}
	rule, trip := o.impossibleTravel, o.single()
	trip.interval = trip.union(instant(min(max(o.t, closest.First), closest.Last)))
	r := o.joined(rule)(o.History.Travel.add(trip, rule.window))
	if r.Incident == "" {
		r.Count++ // the other end of the first trip
	}
	o.raise(rule, r)
	o.report(rule, r, Finding{
		Addresses: []string{login.FormatNetwork(closest.Client), clientOf(o.e)},
		Summary: fmt.Sprintf("Signed in from %s and from %s, %.0f km apart, within %s.",
			closest.Name, here.Name, distance(*closest, here), roughly(trip.Last-trip.First)),
	})
}

func (h *History) visit(here visit) {
	i := slices.IndexFunc(h.Visits, func(v visit) bool {
		return v.Client == here.Client && v.Latitude == here.Latitude && v.Longitude == here.Longitude && v.gap(here.interval) <= span(stay)
	})
	if i >= 0 {
		h.Visits[i].interval = h.Visits[i].union(here.interval)
		return
	}
	// Nowhere is further than a day's flight, so only the latest visits can matter.
	h.Visits = append(h.Visits, here)
	slices.SortStableFunc(h.Visits, func(a, b visit) int { return cmp.Compare(b.Last, a.Last) })
	h.Visits = slices.DeleteFunc(h.Visits[:min(len(h.Visits), maxValues)], func(v visit) bool {
		return v.Last+span(48*time.Hour) < here.First
	})
}

// distance gives the great-circle distance in km, by the haversine formula.
func distance(a, b visit) float64 {
	const radian = math.Pi / 180
	north, east := math.Sin((b.Latitude-a.Latitude)*radian/2), math.Sin((b.Longitude-a.Longitude)*radian/2)
	h := north*north + math.Cos(a.Latitude*radian)*math.Cos(b.Latitude*radian)*east*east
	return 2 * earthRadius * math.Asin(math.Sqrt(min(h, 1)))
}
