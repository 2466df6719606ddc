package firewall_test

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

const bouncerSettings = `
api_url: ` + serverURL + `/
api_key: %s
update_frequency: 200ms
log_mode: stdout
log_level: info
pid_dir: /run
piddir: /run
`

func TestDebiansFirewallBouncerAddsAndLiftsABlock(t *testing.T) {
	r := newRig(t)
	r.serve()
	r.knockwatch("block", "203.0.113.8")
	r.check(r.host.Write("bouncer.yaml", fmt.Sprintf(bouncerSettings, r.readToken())+"mode: nftables\n"))
	r.start(r.host, "decision added", "crowdsec-firewall-bouncer", "-c", "bouncer.yaml")
	r.dropped("203.0.113.8", service)

	r.getsIn("203.0.113.9", service)
	r.logGuesses("203.0.113.9")
	r.dropped("203.0.113.9", service)
	r.contains("the list", r.knockwatch("block"), "enforced by crowdsec-firewall-bouncer at "+hostIPv4)
	r.knockwatch("unblock", "203.0.113.9")
	r.getsIn("203.0.113.9", service)
	r.dropped("203.0.113.8", service)
}

func TestDebiansCustomBouncerAddsAndLiftsABlock(t *testing.T) {
	r := newRig(t)
	server := r.serve()
	r.check(r.host.Write("script", "#!/bin/sh\necho \"$1 $2 $4\" >> calls\n"))
	r.check(r.host.Write("calls", ""))
	r.check(r.host.Write("bouncer.yaml", fmt.Sprintf(bouncerSettings, r.readToken())+"bin_path: ./script\nscenarios_not_containing: [gate]\n"))
	r.start(r.host, "Processing", "crowdsec-custom-bouncer", "-c", "bouncer.yaml")
	called := func(line string) {
		binary.Eventually(t, "the bouncer calls "+line, func() bool { return strings.Contains(r.shell(r.host, "cat calls"), line) })
	}

	r.post("/v1/events", strings.Repeat(`{"app":"shop","user":"bob","outcome":"failure","ip":"203.0.113.77"}`+"\n", 12))
	r.knockwatch("block", "2001:db8:1:1::5", "--for", "4s")
	r.logGuesses("203.0.113.9")
	called("add 2001:db8:1:1::/64 knockwatch/manual")
	called("add 203.0.113.9 knockwatch/")
	called("del 2001:db8:1:1::/64")

	// The server remembers across a restart how far the bouncer has read.
	server.Stop(syscall.SIGKILL)
	r.knockwatch("unblock", "203.0.113.9")
	r.serve()
	called("del 203.0.113.9")
	if calls := r.shell(r.host, "cat calls"); strings.Contains(calls, "add 203.0.113.77") {
		t.Errorf("the bouncer got a block from the gate, which it asked to leave out:\n%s", calls)
	}
}
