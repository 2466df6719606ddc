package simulate

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
)

// country is a made-up part of the internet. Its providers are numbered from the
// private AS numbers, and their addresses come from the reserved 240.0.0.0/4, so
// they belong to nobody.
type country struct {
	code, language string
	cities         []string
}

// The first country is the site's own, and has most of its users.
var countries = []country{
	{"KR", "ko-KR,ko;q=0.9", []string{"Seoul", "Seoul", "Seoul", "Busan", "Incheon", "Daegu", "Daejeon", "Gwangju"}},
	{"US", "en-US,en;q=0.9", []string{"New York", "Los Angeles", "Chicago", "Dallas"}},
	{"JP", "ja-JP,ja;q=0.9", []string{"Tokyo", "Osaka"}},
	{"DE", "de-DE,de;q=0.9", []string{"Berlin", "Frankfurt"}},
	{"BR", "pt-BR,pt;q=0.9", []string{"São Paulo", "Recife"}},
	{"VN", "vi-VN,vi;q=0.9", []string{"Hanoi", "Da Nang"}},
	{"IN", "en-IN,en;q=0.9", []string{"Mumbai", "Delhi"}},
	{"FR", "fr-FR,fr;q=0.9", []string{"Paris", "Lyon"}},
}

// Each country's providers are numbered: those of homes, then carriers, then a VPN.
const (
	homeProviders, carriers = 4, 3
	vpnProvider             = homeProviders + carriers
	exitsPerVPN             = 12
	// addressesPerProvider is a /14.
	addressesPerProvider = 1 << 18
)

// line is an internet connection: an IP address and its geolocation.
type line struct {
	country, provider int
	city              string
	host              int
}

func (l line) number() int { return l.country*(vpnProvider+1) + l.provider }

func (l line) address() netip.Addr {
	n := uint32(240<<24 + l.number()*addressesPerProvider + l.host)
	return netip.AddrFrom4([4]byte{byte(n >> 24), byte(n >> 16), byte(n >> 8), byte(n)})
}

// pooled reports whether strangers are given the same address.
func (l line) pooled() bool { return l.provider >= homeProviders }

// world holds the random generator and the state that all owners and attackers share.
type world struct {
	*rand.Rand
	Mix
	start time.Time
	homes map[netip.Addr]bool
}

func pick[T any](w *world, from []T) T { return from[w.IntN(len(from))] }

func (w *world) chance(p float64) bool { return w.Float64() < p }

func (w *world) wait(mean time.Duration) time.Duration {
	return time.Duration(w.ExpFloat64() * float64(mean))
}

func (w *world) city(country int) string { return pick(w, countries[country].cities) }

// homeLine returns an address that nobody has used.
func (w *world) homeLine(country, provider int, city string) line {
	for {
		if l := (line{country, provider, city, w.IntN(addressesPerProvider)}); !w.homes[l.address()] {
			w.homes[l.address()] = true
			return l
		}
	}
}

func (w *world) anyHome(country int) line {
	return w.homeLine(country, w.IntN(homeProviders), w.city(country))
}

func (w *world) carrierLine(country, carrier int, city string) line {
	return line{country, homeProviders + carrier, city, w.IntN(w.CarrierPool)}
}

func (w *world) vpnLine(country int) line {
	return line{country, vpnProvider, countries[country].cities[0], w.IntN(exitsPerVPN)}
}

// browser is a user agent with a placeholder for its major version.
type browser struct {
	format  string
	version int // at the start
	phone   bool
}

const chromium = "AppleWebKit/537.36 (KHTML, like Gecko) Chrome/%[1]d.0.0.0 "

var (
	windowsChrome = browser{"Mozilla/5.0 (Windows NT 10.0; Win64; x64) " + chromium + "Safari/537.36", 138, false}
	androidChrome = browser{"Mozilla/5.0 (Linux; Android 10; K) " + chromium + "Mobile Safari/537.36", 138, true}
	iphoneSafari  = browser{"Mozilla/5.0 (iPhone; CPU iPhone OS 18_6 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/%d.0 Mobile/15E148 Safari/604.1", 18, true}

	desktops = []browser{
		windowsChrome, windowsChrome, windowsChrome,
		{"Mozilla/5.0 (Windows NT 10.0; Win64; x64) " + chromium + "Safari/537.36 Edg/%[1]d.0.0.0", 138, false},
		{"Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) " + chromium + "Safari/537.36", 138, false},
		{"Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/%d.0 Safari/605.1.15", 18, false},
		{"Mozilla/5.0 (X11; Linux x86_64; rv:%[1]d.0) Gecko/20100101 Firefox/%[1]d.0", 140, false},
	}
	phones = []browser{androidChrome, androidChrome, iphoneSafari, iphoneSafari,
		{"Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, like Gecko) SamsungBrowser/%d.0 Chrome/130.0.0.0 Mobile Safari/537.36", 28, true},
	}
)

// agent returns the browser's user agent at a time. It updates every four weeks.
func (w *world) agent(b browser, at time.Time) string {
	return fmt.Sprintf(b.format, b.version+int(at.Sub(w.start)/(28*duration.Day)))
}

func (w *world) anyBrowser() browser {
	if w.chance(0.5) {
		return pick(w, phones)
	}
	return pick(w, desktops)
}

func (w *world) cookie() string { return fmt.Sprintf("%016x", w.Uint64()) }
