// Package enrich adds to a sign-in where its address is and what its user agent
// is. Start at [Open] and [Enricher.Enrich]. Only [Update] uses the network.
package enrich

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Config is the geo settings.
type Config struct {
	// Databases are mmdb files. Where two disagree, the earlier wins.
	Databases []string `yaml:"databases"`
	// AnonymousLists are text files of addresses, CIDRs, ranges and AS numbers.
	AnonymousLists []string `yaml:"anonymous_lists"`
	// Dir is where [Update] writes and [Open] finds what it wrote. Empty means
	// knockwatch/geo in the user's cache folder.
	Dir string `yaml:"dir"`
	// UpdateURL is the folder that [Update] downloads from.
	UpdateURL string `yaml:"update_url"`
}

// DefaultConfig gives the settings that need no set-up.
func DefaultConfig() Config { return Config{UpdateURL: "https://download.db-ip.com/free"} }

func (c Config) dir() (string, error) {
	if c.Dir != "" {
		return c.Dir, nil
	}
	cache, err := os.UserCacheDir()
	return filepath.Join(cache, "knockwatch", "geo"), err
}

// Credit is an attribution that a database's licence asks of pages showing its data.
type Credit struct{ Text, URL string }

// Enricher looks events up. It is safe for concurrent use until it is closed.
type Enricher struct {
	databases []*database // the most trusted first
	anonymous list
	agents    agentCache
}

// Open opens the configured databases, those that [Update] has downloaded and the
// built-in one, and reads the lists. It reports all faults together, each with
// its key, file and line.
func Open(cfg Config) (*Enricher, error) {
	en := &Enricher{}
	var faults []error
	for _, path := range cfg.Databases {
		if err := en.add(openDatabase(path)); err != nil {
			faults = append(faults, fmt.Errorf("geo.databases: %s: %w", path, err))
		}
	}
	// With no home folder, as in a Lambda, nothing can have been downloaded.
	if dir, err := cfg.dir(); err == nil {
		for _, edition := range editions {
			path := filepath.Join(dir, edition.file())
			if _, err := os.Stat(path); err != nil && (cfg.Dir == "" || errors.Is(err, fs.ErrNotExist)) {
				continue
			}
			if err := en.add(openDatabase(path)); err != nil {
				faults = append(faults, fmt.Errorf("geo.dir: %s: %w; delete it, or run `knockwatch geo update`", path, err))
			}
		}
	}
	if err := en.add(openBuiltIn()); err != nil {
		faults = append(faults, fmt.Errorf("built-in country database: %w", err))
	}
	for _, path := range cfg.AnonymousLists {
		for _, err := range en.anonymous.readFile(path) {
			faults = append(faults, fmt.Errorf("geo.anonymous_lists: %w", err))
		}
	}
	if len(faults) > 0 {
		return nil, errors.Join(append(faults, en.Close())...)
	}
	en.anonymous.index()
	return en, nil
}

func (en *Enricher) add(db *database, err error) error {
	if err == nil {
		en.databases = append(en.databases, db)
	}
	return err
}

// Enrich sets the event's Agent, and fills in what its Place does not say already.
func (en *Enricher) Enrich(e *login.Event) {
	e.Agent = en.agents.parse(e.UserAgent)
	addr := e.IP.Unmap().WithZone("")
	if addr.IsValid() {
		for _, db := range en.databases {
			fill(&e.Place, db.lookup(addr))
		}
	}
	if e.Anonymous == nil && en.anonymous.has(addr, e.ASN) {
		e.Anonymous = new(true)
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

	// Coordinates with no country are the middle of a continent.
	if found.Country == "" || p.Country != "" && p.Country != found.Country || p.City != "" && !strings.EqualFold(p.City, found.City) {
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
	var credits []Credit
	for _, db := range en.databases {
		if db.credit != (Credit{}) && !slices.Contains(credits, db.credit) {
			credits = append(credits, db.credit)
		}
	}
	return credits
}

// Close releases the databases. No call of [Enricher.Enrich] may be under way.
func (en *Enricher) Close() error {
	var errs []error
	for _, db := range en.databases {
		errs = append(errs, db.reader.Close())
	}
	return errors.Join(errs...)
}
