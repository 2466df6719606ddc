package enrich

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net/netip"
	"os"
	"path/filepath"
	"runtime/debug"
	"strings"

	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/knockwatch/knockwatch/internal/login"
)

// database is an mmdb file.
type database struct {
	reader *maxminddb.Reader
	layout layout
	credit Credit
}

// openDatabase's errors leave it to the caller to name the file.
func openDatabase(path string) (*database, error) {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return nil, errors.New("is a folder; name the .mmdb file in it")
	}
	reader, err := maxminddb.Open(path)
	if unreadable, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, unreadable.Err
	}
	if err != nil {
		return nil, fmt.Errorf("is not an mmdb file, or is damaged or still compressed: %w", err)
	}
	db := &database{reader: reader, credit: creditFor(reader.Metadata.DatabaseType + " " + filepath.Base(path))}
	db.layout = findLayout(reader, func(p login.Place) bool { return p != login.Place{} })
	if db.layout == nil {
		err := fmt.Errorf("is a %q database in which no country, city, ASN or anonymous address was found", reader.Metadata.DatabaseType)
		return nil, errors.Join(err, reader.Close())
	}
	return db, nil
}

// creditFor picks the credit by a database's type and file name, because files in the flat
// layout do not record their source.
func creditFor(name string) Credit {
	switch name = strings.ToLower(name); {
	case strings.Contains(name, "dbip"), strings.Contains(name, "db-ip"):
		return dbipCredit
	case strings.Contains(name, "geolite"):
		return Credit{"GeoLite data created by MaxMind", "https://www.maxmind.com"}
	}
	return Credit{}
}

// lookup returns the zero Place for an unknown address or a damaged record, so that the
// sign-in is still judged.
func (db *database) lookup(addr netip.Addr) login.Place {
	// The file is mapped into memory, so copying another over it would
	// otherwise end the process with a bus error.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { _ = recover() }()

	result := db.reader.Lookup(addr)
	if !result.Found() {
		return login.Place{}
	}
	return db.layout(result)
}

// A layout reads a record. It returns the zero Place for one in another layout.
type layout func(maxminddb.Result) login.Place

// findLayout returns the layout in which one of the first records is useful, or nil.
func findLayout(reader *maxminddb.Reader, useful func(login.Place) bool) layout {
	left := 10_000 // far more than the reserved and empty networks that files begin with
	for result := range reader.Networks() {
		inFlat, inNested := flat(result), nested(result)
		switch {
		case inFlat.Country != "" && useful(inFlat):
			return flat
		case useful(inNested):
			return nested
		}
		left--
		if left == 0 {
			break
		}
	}
	return nil
}

// traits holds the fields of ASN and anonymous-IP databases, in either layout.
type traits struct {
	ASN              uint32 `maxminddb:"autonomous_system_number"`
	Organization     string `maxminddb:"autonomous_system_organization"`
	Anonymous        bool   `maxminddb:"is_anonymous"`
	VPN              bool   `maxminddb:"is_anonymous_vpn"`
	Hosting          bool   `maxminddb:"is_hosting_provider"`
	Proxy            bool   `maxminddb:"is_public_proxy"`
	ResidentialProxy bool   `maxminddb:"is_residential_proxy"`
	Tor              bool   `maxminddb:"is_tor_exit_node"`
}

type coordinates struct {
	Latitude  float64 `maxminddb:"latitude"`
	Longitude float64 `maxminddb:"longitude"`
}

// flat is the layout of the ip-location-db files.
func flat(result maxminddb.Result) login.Place {
	var r struct {
		Country string `maxminddb:"country_code"`
		City    string `maxminddb:"city"`
		coordinates
		traits
	}
	if result.Decode(&r) != nil {
		return login.Place{}
	}
	return place(r.Country, r.City, r.coordinates, r.traits)
}

// nested is the layout of MaxMind's and DB-IP's own files.
func nested(result maxminddb.Result) login.Place {
	var r struct {
		Country struct {
			Code string `maxminddb:"iso_code"`
		} `maxminddb:"country"`
		City struct {
			Names struct {
				English string `maxminddb:"en"`
			} `maxminddb:"names"`
		} `maxminddb:"city"`
		Location coordinates `maxminddb:"location"`
		Traits   traits      `maxminddb:"traits"`
		traits
	}
	if result.Decode(&r) != nil {
		return login.Place{}
	}
	return place(r.Country.Code, r.City.Names.English, r.Location, cmp.Or(r.traits, r.Traits))
}

func place(country, city string, at coordinates, t traits) login.Place {
	p := login.Place{Country: countryCode(country), City: login.Text(city), ASN: t.ASN}
	if t.ASN != 0 {
		p.Network = login.Text(t.Organization)
	}
	if math.Abs(at.Latitude) <= 90 && math.Abs(at.Longitude) <= 180 {
		// Four decimals are 11 m, and drop the noise of a 32-bit float.
		p.Latitude, p.Longitude = math.Round(at.Latitude*1e4)/1e4, math.Round(at.Longitude*1e4)/1e4
	}
	if t.Anonymous || t.VPN || t.Hosting || t.Proxy || t.ResidentialProxy || t.Tor {
		p.Anonymous = new(true)
	}
	return p
}

// countryCode returns s in upper case, or "" if it is not a country, such as a region or
// "unknown".
func countryCode(s string) string {
	s = strings.ToUpper(s)
	if len(s) != 2 || strings.Trim(s, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") != "" || s == "ZZ" || s == "XX" || s == "EU" || s == "AP" {
		return ""
	}
	return s
}
