// Package geodata is the file format of the built-in address data: countries, AS
// numbers, network names and which networks are hosting providers. The file is
// searched where it lies in the executable, so nothing is unpacked at start-up and
// only the pages that look-ups touch are loaded. It is much smaller than the same
// data as mmdb files.
//
// A file is five sections, each preceded by its length as a little-endian uint32,
// in the order of the fields of [DB].
package geodata

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"net/netip"
)

// DB is an open file. It is safe for concurrent use.
type DB struct {
	countries table  // address key -> position in codes, counted from 1
	codes     []byte // two letters for each country
	asns      table  // address key -> AS number
	networks  table  // AS number -> offset in names << 1 | hosting
	names     []byte // each ends in a newline; the first is empty
}

// Open reads the output of [Encode]. It checks only the lengths of the sections,
// so it is not for files that users supply.
func Open(data []byte) (*DB, error) {
	var sections [5][]byte
	for i := range sections {
		if len(data) < 4 || len(data)-4 < int(binary.LittleEndian.Uint32(data)) {
			return nil, errors.New("the file is truncated")
		}
		end := 4 + binary.LittleEndian.Uint32(data)
		sections[i] = data[4:end]
		data = data[end:]
	}
	return &DB{countries: sections[0], codes: sections[1], asns: sections[2], networks: sections[3], names: sections[4]}, nil
}

// addressKey returns an IPv4 address as a number, or the first 64 bits of an IPv6
// address. It reports false for ::/32, which is reserved and would collide with IPv4.
func addressKey(addr netip.Addr) (uint64, bool) {
	b := addr.As16()
	if addr.Is4() {
		return uint64(binary.BigEndian.Uint32(b[12:])), true
	}
	key := binary.BigEndian.Uint64(b[:])
	return key, key > math.MaxUint32
}

func (t table) lookupAddr(addr netip.Addr) uint64 {
	key, ok := addressKey(addr)
	if !ok {
		return 0
	}
	return t.lookup(key)
}

// Country returns the ISO 3166-1 code of an address, or "".
func (db *DB) Country(addr netip.Addr) string {
	position := db.countries.lookupAddr(addr)
	if position == 0 {
		return ""
	}
	return string(db.codes[2*position-2 : 2*position])
}

// ASN returns the AS number of an address, or 0.
func (db *DB) ASN(addr netip.Addr) uint32 { return uint32(db.asns.lookupAddr(addr)) }

// Name returns the name of an AS's owner, or "".
func (db *DB) Name(asn uint32) string {
	name, _, _ := bytes.Cut(db.names[db.networks.lookup(uint64(asn))>>1:], []byte("\n"))
	return string(name)
}

// Hosting reports whether an AS belongs to a hosting or VPN provider.
func (db *DB) Hosting(asn uint32) bool { return db.networks.lookup(uint64(asn))&1 == 1 }
