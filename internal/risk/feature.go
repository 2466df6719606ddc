package risk

import (
	"math"
	"strconv"
)

// feature is a trait that the adaptive model scores by how usual its value is.
type feature int

const (
	countryFeature feature = iota
	networkFeature
	cityFeature
	browserFeature
	systemFeature
	languageFeature
	featureCount
)

var features = [featureCount]struct {
	name   string // its key in [Site.Values]
	factor string // the factor of its reason
	points float64
	// The details of the reason, for a value that the account seldom or never had.
	rare, unseen string
}{
	countryFeature:  {"country", "ip", 10, "a country that the account seldom has", "another country"},
	networkFeature:  {"network", "ip", 5, "a network that the account seldom has", "another network"},
	cityFeature:     {"city", "ip", 2, "a city that the account seldom has", "another city"},
	browserFeature:  {"browser", "user_agent", 5, "a browser that the account seldom has", "another browser"},
	systemFeature:   {"system", "user_agent", 4, "a system that the account seldom has", "another system"},
	languageFeature: {"language", "language", 4, "a language that the account seldom has", "another language"},
}

// fromAddress reports whether the feature is looked up from the IP address.
func (f feature) fromAddress() bool { return f <= cityFeature }

// featureValue is a text or a number, and is zero when the value is unknown. Values
// are compared for every context of every login, so numbers are not turned into text.
type featureValue struct {
	text   string
	number uint32
}

func (v featureValue) String() string {
	if v.number != 0 {
		return strconv.FormatUint(uint64(v.number), 10)
	}
	return v.text
}

func (f feature) value(t *Traits) featureValue {
	switch f {
	case countryFeature:
		return featureValue{text: t.Country}
	case networkFeature:
		return featureValue{number: t.ASN}
	case cityFeature:
		return featureValue{text: t.City}
	case browserFeature:
		return featureValue{text: t.Browser}
	case systemFeature:
		return featureValue{text: t.System}
	default:
		return featureValue{text: t.Language}
	}
}

// novelty is 0 for a value that is as usual for the account as for everyone, and 1
// for a value that the account has never had.
//
// In between it is the logarithm of Freeman's ratio: the value's likelihood for everyone
// over its likelihood for the account. The account's likelihood is smoothed towards
// everyone's by one login. That gives every unseen value the same ratio, logins+1, and
// every seen value a lower one, however rare it is.
func (f feature) novelty(profile *Profile, now *Traits, site *Site) float64 {
	value := f.value(now)
	if value == (featureValue{}) && f.fromAddress() {
		return 0 // a failed look-up is not the client's doing
	}
	var logins, same int
	everKnown := false
	for i := range profile.Contexts {
		c := &profile.Contexts[i]
		then := f.value(&c.Traits)
		logins += c.Count
		if then == value {
			same += c.Count
		}
		everKnown = everKnown || then != (featureValue{})
	}
	switch {
	case !everKnown, same == logins:
		return 0
	case same == 0:
		return 1
	}
	everyone := site.share(features[f].name, value.String())
	account := (float64(same) + everyone) / float64(logins+1)
	if account >= everyone {
		return 0
	}
	return math.Log(everyone/account) / math.Log(float64(logins+1))
}
