package geodata

import (
	"encoding/binary"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strings"
)

// Range assigns a value to the addresses from First to Last, both included.
type Range[V comparable] struct {
	First, Last netip.Addr
	Value       V
}

// Network is what is known about an AS number.
type Network struct {
	Name    string
	Hosting bool
}

// Encode builds a file. Ranges must be sorted by First, and countries must be two
// letters. Where ranges overlap, or share an IPv6 /64, the earlier one wins.
func Encode(countries []Range[string], asns []Range[uint32], networks map[uint32]Network) []byte {
	var codes []byte
	positions := map[string]uint64{}
	countryTable := encodeRanges(countries, func(code string) uint64 {
		if positions[code] == 0 {
			codes = append(codes, code...)
			positions[code] = uint64(len(codes) / 2)
		}
		return positions[code]
	})
	asnTable := encodeRanges(asns, func(asn uint32) uint64 { return uint64(asn) })
	networkTable, names := encodeNetworks(networks)

	var file []byte
	for _, section := range [][]byte{countryTable, codes, asnTable, networkTable, names} {
		file = binary.LittleEndian.AppendUint32(file, uint32(len(section)))
		file = append(file, section...)
	}
	return file
}

func encodeRanges[V comparable](ranges []Range[V], number func(V) uint64) table {
	var entries []entry
	for _, r := range ranges {
		first, ok := addressKey(r.First)
		last, _ := addressKey(r.Last)
		if ok {
			entries = appendRange(entries, first, last, number(r.Value))
		}
	}
	return encodeTable(entries)
}

func encodeNetworks(networks map[uint32]Network) (t table, names []byte) {
	var entries []entry
	names = []byte("\n")
	offsets := map[string]uint64{"": 0}
	for _, asn := range slices.Sorted(maps.Keys(networks)) {
		name := strings.ReplaceAll(networks[asn].Name, "\n", " ")
		if _, stored := offsets[name]; !stored {
			offsets[name] = uint64(len(names))
			names = append(names, name+"\n"...)
		}
		value := offsets[name] << 1
		if networks[asn].Hosting {
			value |= 1
		}
		entries = appendRange(entries, uint64(asn), uint64(asn), value)
	}
	return encodeTable(entries), names
}

// appendRange adds a range, and after it an entry with no value. It merges the
// range with the one before if they touch and have the same value.
func appendRange(entries []entry, first, last, value uint64) []entry {
	last = min(last, math.MaxUint64-1)
	if n := len(entries); n > 0 && first <= entries[n-1].start {
		first = entries[n-1].start
		if last < first {
			return entries
		}
		entries = entries[:n-1]
	}
	if n := len(entries); n == 0 || entries[n-1].value != value {
		entries = append(entries, entry{first, value})
	}
	return append(entries, entry{last + 1, 0})
}
