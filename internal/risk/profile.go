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

// Profile is what the gate has learned from an account's verified logins.
type Profile struct {
	Devices  []Device  `json:"devices,omitempty"`
	Contexts []Context `json:"contexts,omitempty"`
	// HasNetworks is set once [Profile.Relocate] has run.
	HasNetworks bool `json:"has_networks,omitempty"`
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
	u.Count += other.Count
	if u.First.IsZero() || other.First.Before(u.First) {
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

// Traits are the properties by which logins are compared.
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

// Context counts the logins that had the same traits.
type Context struct {
	Traits
	Use
	// Reference is set for the account's first login, and for those that passed a second factor.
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
		Client: login.Client(e.IP), Country: e.Country, City: strings.ToLower(e.City), ASN: e.ASN,
		Anonymous: e.Anonymized() && !e.Relay, // a relay is shared, but ordinary people use it
		Agent:     e.Agent, Language: strings.TrimSpace(language), Referer: hostOf(e.Referer),
	}
}

// hostOf returns the host of a URL, or of a bare host name, or else the text itself.
func hostOf(address string) string {
	if address == "" {
		return ""
	}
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
	for i := range p.Devices {
		if p.Devices[i].ID == id {
			return &p.Devices[i]
		}
	}
	return nil
}

// Admit makes a device known, and returns it.
func (p *Profile) Admit(device string, at time.Time) *Device {
	if !p.Knows(device) {
		p.Devices = makeRoom(p.Devices, maxDevices, func(d *Device) Use { return d.Use })
		p.Devices = append(p.Devices, Device{ID: device, Use: Use{First: at, Last: at}})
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
	recovered := false
	for i := range p.Contexts {
		c := &p.Contexts[i]
		if c.Distrusted && c.Client == login.Client(ip) {
			return true
		}
		recovered = recovered || c.Distrusted
	}
	return recovered && !p.hasTrustedReference()
}

// hasTrustedReference reports, after a recovery, whether a second factor has been passed since.
func (p *Profile) hasTrustedReference() bool {
	return slices.ContainsFunc(p.Contexts, func(c Context) bool { return c.Reference && !c.Distrusted })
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
	p.Contexts = left
	if !slices.ContainsFunc(left, func(c Context) bool { return c.Reference }) {
		left[0].Reference = true
	}
}

// Learn adds a login that [Gate.Conclude] has found to be verified.
func (p *Profile) Learn(e *login.Event) {
	p.Doubted = p.Doubted && e.MFA != login.MFAPassed
	if e.Device != "" {
		d := p.Admit(e.Device, e.Time)
		d.add(e.Time)
		d.Agent = e.Agent
		d.Place = e.Place.String() //nolint:staticcheck // e.String() would read as the event's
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
		i = len(p.Contexts)
		p.Contexts = append(p.Contexts, Context{Traits: traits, Reference: i == 0})
	}
	c := &p.Contexts[i]
	c.add(e.Time)
	c.Reference = c.Reference || e.MFA == login.MFAPassed
}

// LimitTo moves every time that is ahead of the clock back to now. See [Budget.LimitTo].
func (p *Profile) LimitTo(now time.Time) {
	for i := range p.Devices {
		limitTo(&p.Devices[i].First, now)
		limitTo(&p.Devices[i].Last, now)
	}
	for i := range p.Contexts {
		limitTo(&p.Contexts[i].First, now)
		limitTo(&p.Contexts[i].Last, now)
	}
}

func limitTo(t *time.Time, now time.Time) {
	if t.After(now) {
		*t = now
	}
}

// Relocate brings a profile up to date that was learned with no network data, as it was
// by default in earlier releases. Those logins have no ASN and often a wrong country, so
// the owner's usual places would look foreign. It looks their addresses up again, once.
// e is the current login, already enriched.
func (p *Profile) Relocate(e *login.Event, lookUp func(netip.Addr) login.Place) {
	if p.HasNetworks || e.ASN == 0 || len(p.Contexts) == 0 {
		return
	}
	p.HasNetworks = true
	// If the application sends its own countries, the stored ones are its own too.
	countryIsLookedUp := lookUp(e.IP).Country == e.Country
	for i := range p.Contexts {
		c := &p.Contexts[i]
		if c.ASN != 0 || !c.Client.IsValid() {
			continue
		}
		place := lookUp(c.Client.Addr())
		c.ASN = place.ASN
		if countryIsLookedUp && place.Country != "" {
			c.Country = place.Country
		}
	}
}

// makeRoom drops one item from a full list. What was seen only once goes first,
// so that a browser which forgets its cookies cannot push out one that keeps them.
func makeRoom[T any](items []T, limit int, use func(*T) Use) []T {
	if len(items) < limit {
		return items
	}
	// An item that was used more than once counts as a month more recent.
	recency := func(i int) time.Time {
		u := use(&items[i])
		return u.Last.AddDate(0, min(max(u.Count-1, 0), 1), 0)
	}
	least := 0
	for i := range items {
		if recency(i).Before(recency(least)) {
			least = i
		}
	}
	return slices.Delete(items, least, least+1)
}
