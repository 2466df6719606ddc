package firewall_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/netns"
)

func (r *rig) ssh(from, user, password, to string, command ...string) []string {
	r.t.Helper()
	args, err := r.client.SSH(from, user, password, to, command...)
	r.check(err)
	return args
}

// shutOutGuesser opens a session from owner, and guesses from guesser, which is the same client.
func (r *rig) shutOutGuesser(owner, guesser, neighbour, to string) {
	r.serve()
	session := r.start(r.client, "signed in", r.ssh(owner, netns.User, netns.Password, to, "echo signed in; cat")...)
	r.firewall(r.host) // after the session began, so that connection tracking may not have seen its start

	guess := r.ssh(guesser, "root", "wrong password", to, "true")
	binary.Eventually(r.t, "ssh times out", func() bool {
		_, err := r.client.Run(guess...)
		return err != nil && strings.Contains(err.Error(), "Connection timed out")
	})
	r.dropped(owner, to)
	r.getsIn(neighbour, to)
	fmt.Fprintln(session.Stdin, "still here")
	r.prints(session, "still here")
	r.contains("the list", r.knockwatch("block"), "enforced by the firewall on web1")

	r.knockwatch("unblock", guesser)
	r.getsIn(guesser, to)
	output, err := r.client.Run(r.ssh(guesser, netns.User, netns.Password, to, "echo back in")...)
	r.check(err)
	r.contains("the new session", output, "back in")
}

func TestSSHGuesserOverIPv4(t *testing.T) {
	r := newRig(t)
	r.check(r.host.StartSSHD())
	r.shutOutGuesser("203.0.113.9", "203.0.113.9", "203.0.113.10", hostIPv4+":22")
}

func TestSSHGuesserOverIPv6LosesItsWholeNetwork(t *testing.T) {
	r := newRig(t)
	r.check(r.host.StartSSHD())
	r.shutOutGuesser("2001:db8:1:1::6", "2001:db8:1:1::5", "2001:db8:1:2::5", "["+hostIPv6+"]:22")
}

func TestSSHGuesserAtAPortForwardedAsDockerDoes(t *testing.T) {
	r := newRig(t)
	container := r.newHost("container")
	r.check(netns.Link(r.host, []string{"172.17.0.1/16"}, container, []string{"172.17.0.2/16"}))
	r.shell(container, "ip route add default via 172.17.0.1")
	r.check(container.StartSSHD())
	r.shell(r.host, `
		ln -sf ../container/auth.log auth.log
		echo 1 > /proc/sys/net/ipv4/ip_forward
		nft add table ip nat
		nft 'add chain ip nat PREROUTING { type nat hook prerouting priority dstnat; }'
		nft add rule ip nat PREROUTING fib daddr type local tcp dport 2222 dnat to 172.17.0.2:22`)
	before := r.shell(r.host, "nft list table ip nat")
	r.shutOutGuesser("203.0.113.9", "203.0.113.9", "203.0.113.10", hostIPv4+":2222")
	if after := r.shell(r.host, "nft list table ip nat"); after != before {
		t.Errorf("another table changed from\n%s\nto\n%s", before, after)
	}
}
