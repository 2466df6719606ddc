package risk

import (
	"math"
	"slices"
	"strconv"

	"github.com/knockwatch/knockwatch/internal/login"
)

// An attacker who has the password can copy the owner's city, provider, browser
// and language, and can share a VPN exit or a carrier's address with them. What
// they cannot have is the device's cookie or the home's address. So those two
// choose the band, and the other features only place a login within it.
const (
	unknownDevicePoints = 15
	// A login that nothing vouches for scores from unvouched to unvouched+unvouchedRange,
	// which is short of the highest band.
	unvouched, unvouchedRange = 70, 8
	// foreignPoints lifts a login that is nothing like the owner's into the highest band.
	foreignPoints = 15

	anonymousAddressPoints, newVersionPoints = 6, 1
	outsideRefererPoints                     = 3
	// mostNovelty is the sum of the features' weights and of the points for an address, a version and a referer.
	mostNovelty = 45
)

// addressNovelty is the points for an address that is not the account's alone.
var addressNovelty = [...]int{ownAddress: 1, sharedAddress: 2, newAddress: 5}

// feature is a trait that is scored by how usual its value is.
type feature struct {
	name, factor string
	weight       float64
	value        func(*Traits) string
	// optional features come from a look-up, so a missing value is nobody's doing.
	optional bool
}

var features = []feature{
	{"country", "ip", 10, func(t *Traits) string { return t.Country }, true},
	{"network", "ip", 5, asn, true},
	{"city", "ip", 2, func(t *Traits) string { return t.City }, true},
	{"browser", "user_agent", 5, func(t *Traits) string { return t.Browser }, false},
	{"system", "user_agent", 4, func(t *Traits) string { return t.System }, false},
	{"language", "language", 4, func(t *Traits) string { return t.Language }, false},
}

func asn(t *Traits) string {
	if t.ASN == 0 {
		return ""
	}
	return strconv.FormatUint(uint64(t.ASN), 10)
}

// novelty gives 0 for a value that is as usual for the account as for everyone,
// and 1 for one that the account has never had.
//
// It is Freeman's ratio, of the value's likelihood for everyone to that for the
// account, on a scale of logarithms. The account's side is smoothed towards
// everyone's by one login. That gives every unseen value the same ratio, logins+1,
// and every seen one a lower ratio, however rare it is.
func (f *feature) novelty(profile *Profile, now *Traits, site *Site) float64 {
	value := f.value(now)
	var logins, same, told float64
	for i := range profile.Contexts {
		c := &profile.Contexts[i]
		then, n := f.value(&c.Traits), float64(c.Count)
		if logins += n; then == value {
			same += n
		}
		if then != "" {
			told += n
		}
	}
	switch {
	case told == 0, value == "" && f.optional:
		return 0
	case same == 0:
		return 1
	}
	everyone := site.share(f.name, value)
	account := (same + everyone) / (logins + 1)
	return max(math.Log(everyone/account)/math.Log(logins+1), 0)
}

// adaptive is the model "adaptive".
func (g *Gate) adaptive(profile *Profile, e *login.Event, all Everyone) []login.Reason {
	if len(profile.Contexts) == 0 {
		return nil
	}
	now := traitsOf(e)
	address, why := g.standing(profile, e, all)
	reasons, unseen := g.novelties(profile, e, &now, all.Site)
	if why != "" {
		reasons = slices.Insert(reasons, 0, reason("ip", addressNovelty[address], why))
	}

	what := "a device that is new to the account"
	switch d := profile.device(e.Device); {
	case e.Device == "":
		what = "no device id"
	case d == nil:
	case d.Browser == "" || d.Browser == now.Browser || d.System == now.System:
		return reasons
	default:
		what = "a known device's id in another browser on another system"
	}
	if address == ownAddress {
		return slices.Insert(reasons, 0, reason("device", unknownDevicePoints, what))
	}
	novelty := sum(reasons)
	points := unvouched + novelty*unvouchedRange/mostNovelty - novelty
	// An owner with a new device may be abroad or behind a VPN, but keeps their language.
	if address == newAddress && unseen["country"] && (unseen["browser"] || unseen["system"]) && unseen["language"] && now.Language != "" {
		points, what = points+foreignPoints, what+" and nothing like the owner's"
	}
	return slices.Insert(reasons, 0, reason("device", points, what+", at an address that does not vouch for it"))
}

// novelties gives the reasons for all but the device and the address itself, and
// the names of the features whose value the account has never had.
func (g *Gate) novelties(profile *Profile, e *login.Event, now *Traits, site *Site) (reasons []login.Reason, unseen map[string]bool) {
	unseen = map[string]bool{}
	add := func(factor string, points int, detail string) {
		if points > 0 {
			reasons = append(reasons, reason(factor, points, detail))
		}
	}
	allowed := g.Allow.Contains(e.IP)
	for _, f := range features {
		if allowed && f.factor == "ip" {
			continue
		}
		novelty := f.novelty(profile, now, site)
		detail := "a " + f.name + " that the account seldom has"
		if novelty == 1 {
			if unseen[f.name], detail = true, "another "+f.name; f.name == "country" {
				detail += ": " + now.Country
			}
		}
		add(f.factor, int(f.weight*novelty), detail)
	}
	seen := func(same func(*Traits) bool) bool {
		return slices.ContainsFunc(profile.Contexts, func(c Context) bool { return same(&c.Traits) })
	}
	if now.Anonymous && !allowed {
		add("anonymous", anonymousAddressPoints, anonymiser)
	}
	if !seen(func(t *Traits) bool { return t.Browser == now.Browser && t.Version == now.Version }) {
		add("user_agent", newVersionPoints, "a version of the browser that is new to the account")
	}
	if !g.ownReferer(now.Referer) && !seen(func(t *Traits) bool { return t.Referer == now.Referer }) {
		add("referer", outsideRefererPoints, outsideSite+now.Referer)
	}
	return reasons, unseen
}
