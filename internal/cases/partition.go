package cases

import (
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
)

// The longest pauses within one case: for the same account, and for one new IP
// address that several accounts start to use.
const (
	AccountGap = duration.Day
	AddressGap = 7 * duration.Day
)

// Partition sorts evidence into cases, each in order of time. It first joins the
// evidence about one account. It then joins those episodes that came from one new
// IP address, but never compromised accounts with ones that are only unusual:
// one break-in at an office must not accuse everyone who works there.
func Partition(evidence []Evidence) [][]Evidence {
	parts := make([][]Evidence, len(evidence))
	for i, e := range slices.SortedFunc(slices.Values(evidence), byTime) {
		parts[i] = []Evidence{e}
	}
	parts = join(parts, func(a, b []Evidence) bool {
		return anyPair(a, b, func(x, y *Evidence) bool { return within(x, y, AccountGap) && SameAccount(&x.Who, &y.Who) })
	})
	return join(parts, func(a, b []Evidence) bool {
		serious := compromised(a)
		return serious == compromised(b) && anyPair(a, b, func(x, y *Evidence) bool {
			return x.FromNewAddress() && y.FromNewAddress() && x.Client == y.Client && within(x, y, AddressGap) &&
				x.Verdict().Compromised() == serious && y.Verdict().Compromised() == serious
		})
	})
}

// FromNewAddress reports whether the evidence is a sign-in from an IP address
// that its account had not used.
func (e *Evidence) FromNewAddress() bool { return e.SignIn != nil && e.SignIn.New.Address }

// join merges the parts that are linked, directly or through others.
func join(parts [][]Evidence, linked func(a, b []Evidence) bool) [][]Evidence {
	for i := 0; i < len(parts); i++ {
		for j := i + 1; j < len(parts); j++ {
			if linked(parts[i], parts[j]) {
				parts[i] = slices.SortedFunc(slices.Values(slices.Concat(parts[i], parts[j])), byTime)
				parts = slices.Delete(parts, j, j+1)
				j = i // the larger part may link to ones that were passed over
			}
		}
	}
	return parts
}

func anyPair(a, b []Evidence, test func(x, y *Evidence) bool) bool {
	for i := range a {
		for j := range b {
			if test(&a[i], &b[j]) {
				return true
			}
		}
	}
	return false
}

func within(x, y *Evidence, gap time.Duration) bool {
	return x.Time.Sub(y.Last()) <= gap && y.Time.Sub(x.Last()) <= gap
}

func compromised(part []Evidence) bool {
	return slices.ContainsFunc(part, func(e Evidence) bool { return e.Verdict().Compromised() })
}
