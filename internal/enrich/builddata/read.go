package main

import (
	"encoding/binary"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	"github.com/knockwatch/knockwatch/internal/enrich/geodata"
	"github.com/knockwatch/knockwatch/internal/login"
)

var (
	countryCode = regexp.MustCompile(`^[A-Z]{2}$`)
	// notCountries are the codes for "unknown" and for regions.
	notCountries = []string{"ZZ", "XX", "EU", "AP"}
)

// readCountries reads rows of "first,last,country".
func readCountries(pattern string) ([]geodata.Range[string], error) {
	return readRanges(pattern, func(cells []string) (string, bool) {
		code := cells[0]
		if code == "UK" { // some registry records use it for GB
			code = "GB"
		}
		return code, countryCode.MatchString(code) && !slices.Contains(notCountries, code)
	})
}

// readASNs reads rows of "first,last,asn,name".
func readASNs(pattern string) ([]geodata.Range[uint32], map[uint32]string, error) {
	names := map[uint32]string{}
	ranges, err := readRanges(pattern, func(cells []string) (uint32, bool) {
		asn, err := strconv.ParseUint(cells[0], 10, 32)
		if err != nil || !isPublicASN(asn) {
			return 0, false
		}
		if len(cells) > 1 && names[uint32(asn)] == "" {
			names[uint32(asn)] = login.Text(cells[1])
		}
		return uint32(asn), true
	})
	return ranges, names, err
}

// isPublicASN leaves out the reserved, documentation and private numbers.
func isPublicASN(asn uint64) bool {
	return asn != 0 && asn != 23456 && (asn < 64496 || asn > 131071) && asn < 4_200_000_000
}

// readRanges reads the CSV files that match pattern, and returns their rows sorted.
// parse gets the cells after the two addresses, and reports whether to keep the row.
func readRanges[V comparable](pattern string, parse func([]string) (V, bool)) ([]geodata.Range[V], error) {
	paths, _ := filepath.Glob(pattern)
	if len(paths) != 2 {
		return nil, fmt.Errorf("%s: found %d files, want one for IPv4 and one for IPv6", pattern, len(paths))
	}
	var ranges []geodata.Range[V]
	for _, path := range paths {
		err := eachRow(path, func(first, last netip.Addr, cells []string) {
			if value, keep := parse(cells); keep {
				ranges = append(ranges, geodata.Range[V]{First: first, Last: last, Value: value})
			}
		})
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	slices.SortStableFunc(ranges, func(a, b geodata.Range[V]) int { return a.First.Compare(b.First) })
	return ranges, nil
}

func eachRow(path string, visit func(first, last netip.Addr, cells []string)) error {
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	rows := csv.NewReader(f)
	rows.Comment = '#'
	rows.LazyQuotes = true
	rows.FieldsPerRecord = -1
	for {
		row, err := rows.Read()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if len(row) < 3 {
			return fmt.Errorf("the row %q has too few cells", row)
		}
		first, last := parseAddr(row[0]), parseAddr(row[1])
		if !first.IsValid() || first.BitLen() != last.BitLen() || last.Less(first) {
			return fmt.Errorf("the row %q does not start with a range of addresses", row)
		}
		visit(first, last, row[2:])
	}
}

// parseAddr also reads an IPv4 address that is written as one number.
func parseAddr(s string) netip.Addr {
	if n, err := strconv.ParseUint(s, 10, 32); err == nil {
		return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, uint32(n))))
	}
	addr, _ := netip.ParseAddr(s)
	return addr
}
