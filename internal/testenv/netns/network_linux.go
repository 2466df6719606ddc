package netns

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"
)

// Link joins two hosts with a veth pair, whose ends are named after the other
// host. Each end gets its list of addresses, such as "198.51.100.1/24".
func Link(a *Host, aAddresses []string, b *Host, bAddresses []string) error {
	if err := b.checkIsolated(); err != nil {
		return err
	}
	_, err := a.Shell(fmt.Sprintf("ip link add name %s type veth peer name %s netns %d", b.Name, a.Name, b.holder.Process.Pid))
	if err != nil {
		return err
	}
	return errors.Join(a.bringUp(b.Name, aAddresses), b.bringUp(a.Name, bAddresses))
}

func (h *Host) bringUp(device string, addresses []string) error {
	script := "echo 0 > /proc/sys/net/ipv6/conf/" + device + "/accept_dad\nip link set dev " + device + " up\n"
	for _, address := range addresses {
		script += "ip address add " + address + " dev " + device + "\n"
	}
	_, err := h.Shell(script)
	return err
}

// Listen accepts and closes TCP connections at an address such as ":8080", until the host is closed.
func (h *Host) Listen(address string) error {
	return h.Inside(func() error {
		listener, err := net.Listen("tcp4", address)
		if err != nil {
			return err
		}
		h.cleanups = append(h.cleanups, func() { listener.Close() })
		go func() {
			for {
				conn, err := listener.Accept()
				if err != nil {
					return
				}
				conn.Close()
			}
		}()
		return nil
	})
}

// Dial connects from one of the host's addresses.
func (h *Host) Dial(from, to string, timeout time.Duration) (conn net.Conn, err error) {
	local, err := netip.ParseAddr(from)
	if err != nil {
		return nil, err
	}
	dialer := net.Dialer{Timeout: timeout, LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(local, 0))}
	err = h.Inside(func() error {
		conn, err = dialer.Dial("tcp", to)
		return err
	})
	return conn, err
}

// Probe returns nil if a TCP connection can be made, [ErrDropped] if nothing answers, and otherwise the cause.
func (h *Host) Probe(from, to string) error {
	const timeout = 300 * time.Millisecond
	conn, err := h.Dial(from, to, timeout)
	if err == nil {
		return conn.Close()
	}
	if os.IsTimeout(err) {
		return ErrDropped
	}
	return err
}

// ErrDropped is the result of a [Host.Probe] that got no answer.
var ErrDropped = errors.New("the packets were dropped")
