package risk

import (
	"slices"

	"github.com/knockwatch/knockwatch/internal/login"
)

// An attacker who has the password can copy the owner's city, provider, browser and
// language, and can share a VPN exit or a carrier's address with them. They cannot have
// the device's cookie or the home's IP address. So those two choose the score's band, and
// the other features only place a login within the band.
const (
	unknownDevicePoints = 15
	// A login that neither its device nor its address vouches for scores from
	// unvouchedScore to unvouchedScore+unvouchedRange, which is below the deny band.
	unvouchedScore = 70
	unvouchedRange = 8
	// foreignPoints lifts a login that is nothing like the owner's into the deny band.
	foreignPoints = 15

	anonymousAddressPoints = 6
	newVersionPoints       = 1
	outsideRefererPoints   = 3
	// maxNovelty is the most points that the features, the address, an anonymizer, the
	// browser's version and the referer can add up to.
	maxNovelty = 45
)

// addressNovelty is the points for an address that others use too, or that is new.
var addressNovelty = [...]int{ownAddress: 1, sharedAddress: 2, newAddress: 5}

// adaptive scores a login under the model "adaptive".
func (g *Gate) adaptive(profile *Profile, e *login.Event, all Everyone) []login.Reason {
	if len(profile.Contexts) == 0 {
		return nil
	}
	now := traitsOf(e)
	var reasons []login.Reason
	address, why := g.classifyAddress(profile, e, all)
	if why != "" {
		reasons = append(reasons, reason("ip", addressNovelty[address], why))
	}
	reasons, unseen := g.appendNovelties(reasons, profile, e, &now, all.Site)

	device := whyUnknownDevice(profile, e)
	if device == "" {
		return reasons
	}
	if address == ownAddress {
		return slices.Insert(reasons, 0, reason("device", unknownDevicePoints, device))
	}
	novelty := sum(reasons)
	score := unvouchedScore + novelty*unvouchedRange/maxNovelty
	// An owner with a new device may be abroad or behind a VPN, but keeps their language.
	newAgent := unseen[browserFeature] || unseen[systemFeature]
	newLanguage := unseen[languageFeature] && now.Language != ""
	if address == newAddress && unseen[countryFeature] && newAgent && newLanguage {
		score += foreignPoints
		device += " and nothing like the owner's"
	}
	return slices.Insert(reasons, 0, reason("device", score-novelty, device+", at an address that does not vouch for it"))
}

// whyUnknownDevice returns the reason to score the device of e as unknown, or "".
func whyUnknownDevice(profile *Profile, e *login.Event) string {
	d := profile.device(e.Device)
	switch {
	case e.Device == "":
		return "no device id"
	case d == nil:
		return "a device that is new to the account"
	case d.Browser != "" && d.Browser != e.Browser && d.System != e.System:
		return "a known device's id in another browser on another system"
	}
	return ""
}

// appendNovelties appends the reasons for everything except the device and the address
// itself. It also returns which features have a value that the account has never had.
func (g *Gate) appendNovelties(
	reasons []login.Reason, profile *Profile, e *login.Event, now *Traits, site *Site,
) (_ []login.Reason, unseen [featureCount]bool) {
	allowed := g.Allow.Contains(e.IP)
	for f := range featureCount {
		if allowed && f.fromAddress() {
			continue
		}
		novelty := f.novelty(profile, now, site)
		detail := features[f].rare
		if novelty == 1 {
			unseen[f] = true
			detail = features[f].unseen
			if f == countryFeature {
				detail += ": " + now.Country
			}
		}
		if points := int(features[f].points * novelty); points > 0 {
			reasons = append(reasons, reason(features[f].factor, points, detail))
		}
	}
	var seenVersion, seenReferer bool
	for i := range profile.Contexts {
		c := &profile.Contexts[i]
		seenVersion = seenVersion || (c.Browser == now.Browser && c.Version == now.Version)
		seenReferer = seenReferer || c.Referer == now.Referer
	}
	if now.Anonymous && !allowed {
		reasons = append(reasons, reason("anonymous", anonymousAddressPoints, anonymousDetail))
	}
	if !seenVersion {
		reasons = append(reasons, reason("user_agent", newVersionPoints, "a version of the browser that is new to the account"))
	}
	if !seenReferer && !g.ownReferer(now.Referer) {
		reasons = append(reasons, reason("referer", outsideRefererPoints, refererDetail+now.Referer))
	}
	return reasons, unseen
}
