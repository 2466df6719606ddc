package risk

import (
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Details of reasons that both models use.
const (
	anonymousDetail = "a VPN, proxy, Tor or hosting address"
	refererDetail   = "came from an outside site: "
)

// points scores a login under the model "points": a fixed table of differences from the closest
// of the account's reference logins. Those from before a recovery count only until there is a newer one.
func (g *Gate) points(profile *Profile, e *login.Event) []login.Reason {
	now := traitsOf(e)
	var closest []login.Reason
	least := -1
	for i := range profile.Contexts {
		c := &profile.Contexts[i]
		if !c.Reference || (c.Distrusted && profile.hasTrustedReference()) {
			continue
		}
		reasons := []login.Reason{agentPoints(c.Traits, now), g.refererPoints(c.Traits, now), languagePoints(c.Traits, now)}
		if c.Client != now.Client && !g.Allow.Contains(e.IP) {
			reasons = append([]login.Reason{addressPoints(c.Traits, now), anonymousPoints(now)}, reasons...)
		}
		if total := sum(reasons); least < 0 || total < least {
			closest, least = reasons, total
		}
	}
	return slices.DeleteFunc(closest, func(r login.Reason) bool { return r.Points == 0 })
}

func reason(factor string, points int, detail string) login.Reason {
	return login.Reason{Factor: factor, Points: points, Detail: detail}
}

func sum(reasons []login.Reason) (points int) {
	for _, r := range reasons {
		points += r.Points
	}
	return points
}

func addressPoints(then, now Traits) login.Reason {
	const tooLittleData = "another address, with too little geography to compare"
	switch {
	case then.Country == "" || now.Country == "":
		return reason("ip", 10, tooLittleData)
	case then.Country != now.Country:
		return reason("ip", 35, "another country: "+now.Country)
	case then.ASN == 0 || now.ASN == 0:
		return reason("ip", 10, tooLittleData)
	case then.ASN != now.ASN:
		return reason("ip", 20, "another network in the same country")
	case then.City == "" || now.City == "":
		return reason("ip", 10, tooLittleData)
	case then.City != now.City:
		return reason("ip", 10, "another city on the same network")
	default:
		return reason("ip", 5, "another address in the same city and network")
	}
}

func anonymousPoints(now Traits) login.Reason {
	if !now.Anonymous {
		return login.Reason{}
	}
	return reason("anonymous", 20, anonymousDetail)
}

func agentPoints(then, now Traits) login.Reason {
	browser := then.Browser != now.Browser
	system := then.System != now.System
	switch {
	case browser && system:
		return reason("user_agent", 20, "another browser and another system")
	case browser:
		return reason("user_agent", 10, "another browser")
	case system:
		return reason("user_agent", 10, "another system")
	case then.Version != now.Version:
		return reason("user_agent", 10, "another version of the browser")
	default:
		return login.Reason{}
	}
}

func (g *Gate) refererPoints(then, now Traits) login.Reason {
	if now.Referer == then.Referer || g.ownReferer(now.Referer) {
		return login.Reason{}
	}
	return reason("referer", 10, refererDetail+now.Referer)
}

// ownReferer reports whether a referer's host is empty, is this server, or is a host
// in risk.referers or a subdomain of one.
func (g *Gate) ownReferer(host string) bool {
	return host == "" || host == hostOf(g.Site()) || slices.ContainsFunc(g.Referers, func(listed string) bool {
		listed = hostOf(strings.TrimPrefix(listed, "*."))
		return host == listed || strings.HasSuffix(host, "."+listed)
	})
}

func languagePoints(then, now Traits) login.Reason {
	if then.Language == now.Language {
		return login.Reason{}
	}
	return reason("language", 5, "another language")
}
