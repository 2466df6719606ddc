package main

import (
	"regexp"
	"slices"
	"strings"
)

// The hosting list is derived from the networks' names. Wrongly including a network
// makes its ordinary users look suspicious, so doubtful names are left out. The
// words and numbers here are model-labelled.

// cloudASNs are the server networks of companies that also run offices or home broadband.
var cloudASNs = []uint32{
	16509, 14618, 8987, // Amazon Web Services
	8075,          // Microsoft Azure
	15169, 396982, // Google and Google Cloud
	31898,        // Oracle Cloud
	63949,        // Linode, now part of Akamai
	37963, 45102, // Alibaba Cloud
	45090, 132203, // Tencent Cloud
	136907,       // Huawei Cloud
	38365, 55967, // Baidu Cloud
	12876, // Scaleway; its other networks include a mobile operator's
	31034, // Aruba
}

var (
	hostingWords = anyOf(
		`hosting`, `\bhost\b`, `\bvps`, `vps\b`, `\bvds`, `vds\b`, `\bservers?\b`, `servers\b`, `data ?cent(er|re)`,
		`colocation`, `\bcloud\b`, `vpn\b`,
	)
	hostingCompanies = anyOf(
		`^31173 services`, `^aeza`, `^alexhost`, `^beget`, `^byteplus`, `^clouvider`, `^contabo`, `^cyberzone`, `^datacamp`,
		`^digitalocean`, `^dmit\b`, `^dreamhost`, `^fly\.io`, `^frantech`, `^g-core`, `^godaddy`, `^gsl networks`, `^gthost`,
		`^hetzner`, `^hivelocity`, `^hostdime`, `^hosthatch`, `^hostinger`, `^hostkey`, `^hostpapa`, `^hostroyale`,
		`^hostwinds`, `^i3d\.net`, `^infomaniak`, `^interserver`, `^ionos`, `^it7 networks`, `^kamatera`, `^latitude\.sh`,
		`^leaseweb`, `^limestone networks`, `^liquid web`, `^m247`, `^maxihost`, `^melbikomas`, `^multacom`, `^namecheap`,
		`^netcup`, `^netprotect`, `^new dream network`, `^nforce`, `^ovh`, `^packethub`, `^peg tech`, `^plusserver`, `^psychz`,
		`^quadranet`, `^racknerd`, `^rackspace`, `^sakura internet`, `^serverius`, `^sharktech`, `^strato (ag|gmbh)`,
		`^the constant company`, `^tzulo`, `^ultahost`, `^unified layer`, `^upcloud`, `^worldstream`, `^xserver`, `^xtom`,
		`^zenlayer`, `\bselectel\b`, `\btimeweb\b`, `\bucloud\b`, `volcano engine`,
	)
	// peopleWords match networks that people browse from, whatever else the name says.
	// Cloudflare, Akamai and Fastly match no list: they carry iCloud Private Relay.
	peopleWords = anyOf(
		`broadband`, `wireless`, `wi-?fi`, `mobile`, `cable`, `fib(er|re|ra)`, `tele[ck]om`, `chinanet`, `unicom`, `\bisp\b`,
		`universi`, `college`, `school`, `hospital`, `\bbank\b`, `government`, `ministry`, `\bnational\b.*data ?cent`, `city of`,
		`county`, `\bst\.? cloud`, `^the cloud networks`,
	)
)

func anyOf(patterns ...string) *regexp.Regexp {
	return regexp.MustCompile(`(?i)` + strings.Join(patterns, "|"))
}

func isHosting(asn uint32, name string) bool {
	if slices.Contains(cloudASNs, asn) || hostingCompanies.MatchString(name) {
		return true
	}
	return hostingWords.MatchString(name) && !peopleWords.MatchString(name)
}
