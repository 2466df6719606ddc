package risk

import (
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	maxDevices  = 32
	maxContexts = 100
)

// Profile is what an account's verified logins have taught.
type Profile struct {
	Devices  []Device  `json:"devices,omitempty"`
	Contexts []Context `json:"contexts,omitempty"`
	// Doubted asks every device for a second factor, until one is passed.
	Doubted bool `json:"doubted,omitempty"`
}

// Use is how often and when something was seen in a verified login.
type Use struct {
	Count int       `json:"count"`
	First time.Time `json:"first"`
	Last  time.Time `json:"last"`
}

func (u *Use) add(at time.Time) { u.merge(Use{1, at, at}) }

func (u *Use) merge(other Use) {
	if u.Count += other.Count; u.First.IsZero() || other.First.Before(u.First) {
		u.First = other.First
	}
	if other.Last.After(u.Last) {
		u.Last = other.Last
	}
}

// Device is a browser that the account trusts.
type Device struct {
	ID string `json:"id"` // as in [login.Event.Device]
	Use
	login.Agent
	Place string `json:"place,omitempty"` // where it was last used
}

// Traits are what one login is compared with another by.
type Traits struct {
	Client    netip.Prefix `json:"client"`
	Country   string       `json:"country,omitempty"`
	City      string       `json:"city,omitempty"`
	ASN       uint32       `json:"asn,omitempty"`
	Anonymous bool         `json:"anonymous,omitempty"`
	login.Agent
	Language string `json:"language,omitempty"` // the first language's primary tag
	Referer  string `json:"referer,omitempty"`  // its host
}

// Context is the logins that had the same traits.
type Context struct {
	Traits
	Use
	// Unrecognized counts those of them whose device was not known at the time.
	Unrecognized int `json:"unrecognized,omitempty"`
	// Reference marks the account's first login, and those that passed a second factor.
	Reference bool `json:"reference,omitempty"`
	// Distrusted is set by [Profile.Distrust], until a second factor is passed at this address.
	Distrusted bool `json:"distrusted,omitempty"`
}

func traitsOf(e *login.Event) Traits {
	language := strings.ToLower(e.AcceptLanguage)
	if end := strings.IndexAny(language, ",;-_"); end >= 0 {
		language = language[:end]
	}
	return Traits{
		Client: login.Client(e.IP), Country: e.Country, City: strings.ToLower(e.City), ASN: e.ASN, Anonymous: e.Anonymized(),
		Agent: e.Agent, Language: strings.TrimSpace(language), Referer: hostOf(e.Referer),
	}
}

// hostOf gives the host of a URL, or of a bare host name, or else the text itself.
func hostOf(address string) string {
	full := address
	if !strings.Contains(full, "://") {
		full = "//" + full
	}
	if u, err := url.Parse(full); err == nil && u.Hostname() != "" {
		address = u.Hostname()
	}
	return strings.ToLower(address)
}

// Knows reports whether the device has been verified or admitted.
func (p *Profile) Knows(device string) bool { return p.device(device) != nil }

func (p *Profile) device(id string) *Device {
	if i := slices.IndexFunc(p.Devices, func(d Device) bool { return d.ID == id }); i >= 0 {
		return &p.Devices[i]
	}
	return nil
}

// Admit makes a device known, and returns it.
func (p *Profile) Admit(device string, at time.Time) *Device {
	if !p.Knows(device) {
		p.Devices = append(makeRoom(p.Devices, maxDevices, func(d *Device) Use { return d.Use }), Device{ID: device, Use: Use{First: at, Last: at}})
	}
	return p.device(device)
}

// Forget makes a device unknown again.
func (p *Profile) Forget(device string) {
	p.Devices = slices.DeleteFunc(p.Devices, func(d Device) bool { return d.ID == device })
}

// Rename moves a known device, with its history, to a new id. The old id becomes unknown.
func (p *Profile) Rename(device, newID string) {
	if d := p.device(device); d != nil {
		d.ID = newID
	}
}

// Distrust is for an account's recovery, when anything learned so far may be a thief's.
// It forgets every device except keep. Unknown devices are then asked for a second factor:
// everywhere until one is passed, and at each earlier address until one is passed there.
func (p *Profile) Distrust(keep string) {
	p.Devices = slices.DeleteFunc(p.Devices, func(d Device) bool { return d.ID != keep })
	for i := range p.Contexts {
		p.Contexts[i].Distrusted = true
	}
}

// distrusts reports whether [Profile.Distrust] still applies to an unknown device at ip.
func (p *Profile) distrusts(ip netip.Addr) bool {
	var recovered, passedSince bool
	for i := range p.Contexts {
		c := &p.Contexts[i]
		if c.Distrusted && c.Client == login.Client(ip) {
			return true
		}
		recovered = recovered || c.Distrusted
		passedSince = passedSince || (c.Reference && !c.Distrusted)
	}
	return recovered && !passedSince
}

// Disown unlearns the device and the address of a login that was not the owner's.
func (p *Profile) Disown(e *login.Event) {
	p.Forget(e.Device)
	left := slices.DeleteFunc(slices.Clone(p.Contexts), func(c Context) bool { return c.Client == login.Client(e.IP) })
	if len(left) == 0 {
		// With no history at all every login would score 0, so only the address goes.
		for i := range p.Contexts {
			p.Contexts[i].Client = netip.Prefix{}
		}
		return
	}
	if p.Contexts = left; !slices.ContainsFunc(left, func(c Context) bool { return c.Reference }) {
		left[0].Reference = true
	}
}

// Learn adds a login that [Gate.Conclude] has found to be verified.
func (p *Profile) Learn(e *login.Event) {
	p.Doubted = p.Doubted && e.MFA != login.MFAPassed
	recognized := p.Knows(e.Device)
	if e.Device != "" {
		d := p.Admit(e.Device, e.Time)
		d.add(e.Time)
		d.Agent, d.Place = e.Agent, e.Place.String() //nolint:staticcheck // e.String() would read as the event's
	}
	traits := traitsOf(e)
	for i := range p.Contexts {
		if e.MFA == login.MFAPassed && p.Contexts[i].Client == traits.Client {
			p.Contexts[i].Distrusted = false
		}
	}
	i := slices.IndexFunc(p.Contexts, func(c Context) bool { return c.Traits == traits })
	if i < 0 {
		p.Contexts = makeRoom(p.Contexts, maxContexts, func(c *Context) Use {
			if c == &p.Contexts[0] {
				return Use{Count: 2, Last: e.Time} // the first login stays
			}
			return c.Use
		})
		i, p.Contexts = len(p.Contexts), append(p.Contexts, Context{Traits: traits, Reference: len(p.Contexts) == 0})
	}
	c := &p.Contexts[i]
	c.add(e.Time)
	if c.Reference = c.Reference || e.MFA == login.MFAPassed; !recognized {
		c.Unrecognized++
	}
}

// forgets reports whether the account has a browser of this kind that keeps no
// cookie, so that an unknown device is what to expect of its owner.
func (p *Profile) forgets(agent login.Agent) bool {
	var logins, unrecognized int
	for i := range p.Contexts {
		if c := &p.Contexts[i]; c.Browser == agent.Browser && c.System == agent.System {
			logins, unrecognized = logins+c.Count, unrecognized+c.Unrecognized
		}
	}
	// One that keeps its cookie is unrecognized once, and the account may have two such.
	return unrecognized >= 3 && 5*unrecognized >= logins || unrecognized == 2 && logins == 2
}

// makeRoom drops one item from a full list. What was seen only once goes first,
// so that a browser which forgets its cookies cannot push out one that keeps them.
func makeRoom[T any](items []T, limit int, use func(*T) Use) []T {
	if len(items) < limit {
		return items
	}
	// A month's head start for what has come back.
	worth := func(i int) time.Time {
		u := use(&items[i])
		return u.Last.AddDate(0, min(max(u.Count-1, 0), 1), 0)
	}
	least := 0
	for i := range items {
		if worth(i).Before(worth(least)) {
			least = i
		}
	}
	return slices.Delete(items, least, least+1)
}
