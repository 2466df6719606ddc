package firewall_test

import (
	"errors"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/netns"
)

func TestTwoHostsFollowOneServer(t *testing.T) {
	r := newRig(t)
	const secondService = "192.0.2.1:8080"
	second := r.newHost("web2")
	r.check(netns.Link(second, []string{"192.0.2.1/24"}, r.client, []string{"192.0.2.2/24"}))
	r.check(netns.Link(second, []string{"10.0.0.2/24"}, r.host, []string{"10.0.0.1/24"}))
	r.shell(second, "ip route add default via 192.0.2.2; ip route add "+hostIPv4+" via 10.0.0.1")
	r.check(second.Listen(":8080"))
	server := r.serve()
	token := r.readToken()
	r.check(second.Write("token", token+"\n"))
	r.start(r.host, "enforcing", "env", "KNOCKWATCH_FIREWALL_TOKEN="+token, binary.Path(), "firewall", "--server", serverURL)
	follow := []string{"--server", serverURL, "--token-file", "token"}
	firewall := r.firewall(second, follow...)

	r.getsIn("203.0.113.9", secondService)
	r.logGuesses("203.0.113.9")
	r.dropped("203.0.113.9", service)
	r.dropped("203.0.113.9", secondService)
	r.listsBlocks("enforced by the firewall on web1, web2")

	// Without the server, the host keeps its blocks, even through a restart and a flush.
	server.Stop(syscall.SIGTERM)
	r.prints(firewall, "keeping the blocks that this host has")
	firewall.Stop(syscall.SIGKILL)
	firewall = r.firewall(second, follow...)
	r.contains("the log", firewall.Output(), "the server is unreachable", "entries=1")
	r.shell(second, "nft flush ruleset")
	r.prints(firewall, "it is restored")
	r.dropped("203.0.113.9", secondService)

	// It catches up with what it missed.
	r.knockwatch("unblock", "203.0.113.9")
	r.knockwatch("block", "203.0.113.10")
	r.serve()
	r.dropped("203.0.113.10", secondService)
	r.getsIn("203.0.113.9", secondService)
	r.getsIn("203.0.113.9", service)

	r.listsBlocks("the firewall on web1, web2")
	if status := firewall.Stop(syscall.SIGTERM); status != 0 {
		t.Errorf("exit status %d", status)
	}
	r.listsBlocks("the firewall on web1\n")
}

func TestNestedBlocksEndOnTimeWithEveryProcessDead(t *testing.T) {
	r := newRig(t)
	r.knockwatch("store", "create")
	firewall := r.firewall(r.host)
	r.knockwatch("block", "203.0.113.9", "--for", "1h")
	r.knockwatch("block", "203.0.113.0/24", "--for", "1h")
	r.dropped("203.0.113.10", service)
	const length = 8 * time.Second
	earliestEnd := time.Now().Add(length)
	r.knockwatch("block", "203.0.113.0/24", "--for", length.String())
	r.knockwatch("block", bystander)
	r.dropped(bystander, service) // so the shorter timeout has arrived too
	firewall.Stop(syscall.SIGKILL)
	r.dropped("203.0.113.10", service)

	r.getsIn("203.0.113.10", service)
	if early := time.Until(earliestEnd); early > 100*time.Millisecond {
		t.Errorf("the block ended %s early", early)
	}
	r.dropped("203.0.113.9", service)
}

func TestTheTableComesBack(t *testing.T) {
	r := newRig(t)
	r.knockwatch("store", "create")
	r.knockwatch("block", "203.0.113.9", "203.0.113.128/25")
	firewall := r.firewall(r.host)
	for _, damage := range []string{
		"nft flush ruleset",
		"nft flush set inet knockwatch ipv4_32",
		"nft flush chain inet knockwatch blocked",
		"nft insert rule inet knockwatch prerouting accept",
		"nft 'add table inet knockwatch { flags dormant; }'",
		"nft 'flush ruleset; add table inet knockwatch; add set inet knockwatch ipv4_32 { type inet_service; }'",
	} {
		t.Log(damage)
		r.shell(r.host, damage)
		r.dropped("203.0.113.9", service)
	}

	// Operators save and load their whole ruleset.
	firewall.Stop(syscall.SIGTERM)
	r.shell(r.host, "nft list ruleset > saved; nft flush ruleset; nft -f saved")
	r.dropped("203.0.113.200", service)
	r.firewall(r.host).Stop(syscall.SIGTERM)

	r.shell(r.host, "nft add table inet other")
	r.contains("--remove", r.knockwatch("firewall", "--remove"), "Removed")
	r.contains("a second --remove", r.knockwatch("firewall", "--remove"), "There is no table")
	if tables := r.shell(r.host, "nft list tables"); tables != "table inet other\n" {
		t.Errorf("tables after --remove: %s", tables)
	}
	r.getsIn("203.0.113.9", service)
	r.firewall(r.host)
	r.dropped("203.0.113.9", service)
	r.dropped("203.0.113.200", service)
}

func TestGateBlocksAreLeftToTheGate(t *testing.T) {
	r := newRig(t)
	r.serve()
	firewall := r.firewall(r.host)
	for _, ip := range []string{"203.0.113.9", "203.0.113.10"} {
		r.post("/v1/events", strings.Repeat(`{"app":"shop","user":"bob","outcome":"failure","ip":"`+ip+`"}`+"\n", 12))
		r.listsBlocks(ip)
	}
	r.logGuesses("203.0.113.10")
	r.dropped("203.0.113.10", service)
	r.getsIn("203.0.113.9", service)

	firewall.Stop(syscall.SIGTERM)
	r.firewall(r.host, "--include-gate")
	r.dropped("203.0.113.9", service)
}

func TestPortsNarrowTheBlock(t *testing.T) {
	r := newRig(t)
	r.check(errors.Join(r.host.Listen(":22"), r.host.Listen(":443")))
	r.knockwatch("store", "create")
	r.knockwatch("block", "203.0.113.9")
	r.firewall(r.host, "--ports", "22,8000-8100")
	r.dropped("203.0.113.9", hostIPv4+":22")
	r.dropped("203.0.113.9", service)
	r.getsIn("203.0.113.9", hostIPv4+":443")
}

func TestLoopbackAndRepliesAreNeverDropped(t *testing.T) {
	r := newRig(t)
	r.check(r.client.Listen(":80"))
	r.knockwatch("store", "create")
	r.knockwatch("block", "127.0.0.0/8", "198.51.100.0/24")
	r.firewall(r.host)
	r.dropped(bystander, service)
	for _, route := range [][2]string{{"127.0.0.1", "127.0.0.1:8080"}, {hostIPv4, service}, {hostIPv4, bystander + ":80"}} {
		conn, err := r.host.Dial(route[0], route[1], time.Minute)
		r.check(err)
		conn.Close()
	}

	// Of two UDP packets from the blocked address, only the reply arrives.
	listen := func(h *netns.Host, address string) (conn net.PacketConn) {
		r.check(h.Inside(func() (err error) {
			conn, err = net.ListenPacket("udp4", address)
			return err
		}))
		t.Cleanup(func() { conn.Close() })
		return conn
	}
	send := func(from, to net.PacketConn, text string) {
		_, err := from.WriteTo([]byte(text), to.LocalAddr())
		r.check(err)
	}
	receive := func(conn net.PacketConn) string {
		buffer := make([]byte, 100)
		r.check(conn.SetDeadline(time.Now().Add(time.Minute)))
		n, _, err := conn.ReadFrom(buffer)
		r.check(err)
		return string(buffer[:n])
	}
	host := listen(r.host, hostIPv4+":5000")
	asked := listen(r.client, bystander+":53")
	send(host, asked, "question")
	receive(asked)
	send(listen(r.client, bystander+":54"), host, "unasked")
	send(asked, host, "reply")
	if got := receive(host); got != "reply" {
		t.Errorf("the host received %q", got)
	}
}
