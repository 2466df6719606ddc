// Package enrich adds a sign-in's location, network and parsed user agent. Start
// at [Open] and [Enricher.Enrich]. Only [Update] uses the network.
package enrich

import (
	_ "embed" // for the built-in data
	"errors"
	"fmt"
	"hash/maphash"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/knockwatch/knockwatch/internal/enrich/geodata"
	"github.com/knockwatch/knockwatch/internal/login"
)

// builtInData is written by builddata/build.sh. NOTICE names its sources.
//
//go:embed builtin.geodata
var builtInData []byte

// Config is the geo settings.
type Config struct {
	// Databases are mmdb files. Where two disagree, the earlier wins.
	Databases []string `yaml:"databases"`
	// AnonymousLists are text files of addresses, CIDRs, ranges and AS numbers, or Apple's relay list.
	AnonymousLists []string `yaml:"anonymous_lists"`
	// IgnoreBuiltInHosting turns off the built-in list of hosting networks.
	IgnoreBuiltInHosting bool `yaml:"ignore_builtin_hosting"`
	// Dir is where [Update] saves its downloads and [Open] looks for them. Empty
	// means knockwatch/geo in the user's cache folder.
	Dir string `yaml:"dir"`
	// UpdateURL is the folder that [Update] downloads from.
	UpdateURL string `yaml:"update_url"`
}

// DefaultConfig returns the default settings.
func DefaultConfig() Config { return Config{UpdateURL: "https://download.db-ip.com/free"} }

func (c Config) dir() (string, error) {
	if c.Dir != "" {
		return c.Dir, nil
	}
	cache, err := os.UserCacheDir()
	return filepath.Join(cache, "knockwatch", "geo"), err
}

// Credit is an attribution that a data licence requires on pages that show the data.
type Credit struct{ Text, URL string }

var (
	dbipCredit   = Credit{"IP Geolocation by DB-IP", "https://db-ip.com"}
	ipfireCredit = Credit{"Countries by IPFire", "https://location.ipfire.org"}
)

// Enricher looks events up. It is safe for concurrent use until it is closed.
type Enricher struct {
	databases      []*database // the most trusted first
	builtIn        *geodata.DB // consulted after them
	builtInHosting bool
	lists          list
	agents         agentCache

	// places caches look-ups, one for each hash, because most addresses come many times.
	places [4096]atomic.Pointer[cachedPlace]
	seed   maphash.Seed
}

type cachedPlace struct {
	addr  netip.Addr
	place login.Place
}

// Open opens the configured, downloaded and built-in databases, and reads the
// lists. It reports all errors together, each with its setting, file and line.
func Open(cfg Config) (*Enricher, error) {
	builtIn, err := geodata.Open(builtInData)
	if err != nil {
		return nil, fmt.Errorf("built-in address data: %w", err)
	}
	en := &Enricher{builtIn: builtIn, builtInHosting: !cfg.IgnoreBuiltInHosting, seed: maphash.MakeSeed()}
	var errs []error
	for _, path := range cfg.Databases {
		if err := en.addDatabase(path); err != nil {
			errs = append(errs, fmt.Errorf("geo.databases: %s: %w", path, err))
		}
	}
	for _, path := range cfg.downloads() {
		if err := en.addDatabase(path); err != nil {
			errs = append(errs, fmt.Errorf("geo.dir: %s: %w; delete it, or run `knockwatch geo update`", path, err))
		}
	}
	for _, path := range cfg.AnonymousLists {
		for _, err := range en.lists.readFile(path) {
			errs = append(errs, fmt.Errorf("geo.anonymous_lists: %w", err))
		}
	}
	if len(errs) > 0 {
		return nil, errors.Join(append(errs, en.Close())...)
	}
	en.lists.index()
	return en, nil
}

// downloads returns the files that [Update] has saved. A default folder that cannot
// be read is not an error: a Lambda, for one, has no home folder.
func (c Config) downloads() []string {
	dir, err := c.dir()
	if err != nil {
		return nil
	}
	var paths []string
	for _, edition := range editions {
		path := filepath.Join(dir, edition.file())
		_, err := os.Stat(path)
		if err == nil || (c.Dir != "" && !errors.Is(err, fs.ErrNotExist)) {
			paths = append(paths, path)
		}
	}
	return paths
}

func (en *Enricher) addDatabase(path string) error {
	db, err := openDatabase(path)
	if err != nil {
		return err
	}
	en.databases = append(en.databases, db)
	return nil
}

// Enrich sets the event's Agent, and fills in the fields of its Place that are empty.
func (en *Enricher) Enrich(e *login.Event) {
	e.Agent = en.agents.parse(e.UserAgent)
	addr := e.IP.Unmap().WithZone("")
	if e.Place != (login.Place{}) {
		en.locate(&e.Place, addr)
		return
	}
	slot := &en.places[maphash.Comparable(en.seed, addr)%uint64(len(en.places))]
	cached := slot.Load()
	if cached == nil || cached.addr != addr {
		cached = &cachedPlace{addr: addr}
		en.locate(&cached.place, addr)
		slot.Store(cached)
	}
	e.Place = cached.place
	if e.Anonymous != nil {
		e.Anonymous = new(*e.Anonymous) // decoding JSON into e must not write to the cache
	}
}

// locate fills in p from each source in turn, the most trusted first.
func (en *Enricher) locate(p *login.Place, addr netip.Addr) {
	relayCountry, relay := en.lists.relays.find(addr)
	add := func(found login.Place) {
		if relay { // the databases describe the relay's servers, not its users
			found = login.Place{Country: relayCountry, ASN: found.ASN, Network: found.Network}
		}
		fill(p, found)
	}
	if addr.IsValid() {
		for _, db := range en.databases {
			add(db.lookup(addr))
		}
		asn := en.builtIn.ASN(addr)
		add(login.Place{Country: en.builtIn.Country(addr), ASN: asn, Network: en.builtIn.Name(asn)})
	}
	switch {
	case p.Anonymized():
	case relay:
		p.Relay = true
	case p.Anonymous != nil:
	case en.lists.has(addr, p.ASN), en.builtInHosting && en.builtIn.Hosting(p.ASN):
		p.Anonymous = new(true)
	}
}

// fill adds to p what a less trusted source found, as far as the two agree.
func fill(p *login.Place, found login.Place) {
	if p.ASN == 0 {
		p.ASN = found.ASN
	}
	if p.Network == "" && p.ASN == found.ASN {
		p.Network = found.Network
	}
	if p.Anonymous == nil {
		p.Anonymous = found.Anonymous
	}

	otherCountry := p.Country != "" && p.Country != found.Country
	otherCity := p.City != "" && !strings.EqualFold(p.City, found.City)
	// Coordinates with no country are the middle of a continent.
	if found.Country == "" || otherCountry || otherCity {
		return
	}
	p.Country = found.Country
	if !p.Located() {
		p.Latitude, p.Longitude = found.Latitude, found.Longitude
		if p.City == "" {
			p.City = found.City
		}
	}
}

// Credits lists the attributions that pages must show beside places.
func (en *Enricher) Credits() []Credit {
	credits := []Credit{dbipCredit, ipfireCredit} // for the built-in data
	for _, db := range en.databases {
		if db.credit != (Credit{}) && !slices.Contains(credits, db.credit) {
			credits = append(credits, db.credit)
		}
	}
	return credits
}

// Close releases the databases. No call of [Enricher.Enrich] may be running.
func (en *Enricher) Close() error {
	var errs []error
	for _, db := range en.databases {
		errs = append(errs, db.reader.Close())
	}
	return errors.Join(errs...)
}
