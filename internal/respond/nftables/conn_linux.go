package nftables

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	nft "github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

const (
	// socketBuffer holds the largest batch, and the kernel's answers to it.
	socketBuffer = 4 << 20
	// dumpBuffer is the largest message that the kernel sends in a dump.
	dumpBuffer = 32 << 10
)

// conn is a netlink connection. After an error it may hold unread answers, and must be closed.
type conn struct {
	*nft.Conn
	socket *netlink.Conn
}

func dial() (*conn, error) {
	c := &conn{}
	var err error
	c.Conn, err = nft.New(nft.AsLasting(), nft.WithSockOptions(func(socket *netlink.Conn) error {
		c.socket = socket
		return errors.Join(socket.SetReadBuffer(socketBuffer), socket.SetWriteBuffer(socketBuffer))
	}))
	return c, err
}

// generation returns the number that the kernel raises with each change to any table.
//
// The library has no call for it. Reading the answer into a large buffer also speeds up
// later dumps: the kernel sizes their messages by the largest read on the socket, and
// walks a set from its start for each message.
func (c *conn) generation() (uint32, error) {
	request := netlink.Message{
		Header: netlink.Header{Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_GETGEN, Flags: netlink.Request},
		Data:   []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, 0},
	}
	if _, err := c.socket.Send(request); err != nil {
		return 0, err
	}
	raw, err := c.socket.SyscallConn()
	if err != nil {
		return 0, err
	}
	answer := make([]byte, dumpBuffer)
	var size int
	var readErr error
	err = raw.Read(func(fd uintptr) bool {
		size, readErr = unix.Read(int(fd), answer)
		return !errors.Is(readErr, unix.EAGAIN)
	})
	if err := errors.Join(err, readErr); err != nil {
		return 0, err
	}
	return parseGeneration(answer[:size])
}

func parseGeneration(answer []byte) (uint32, error) {
	const bodyStart = unix.NLMSG_HDRLEN + 4 // after an error number, or netfilter's own header
	if len(answer) < bodyStart {
		return 0, errors.New("the kernel's answer is too short")
	}
	if binary.NativeEndian.Uint16(answer[4:]) == unix.NLMSG_ERROR {
		return 0, unix.Errno(-int32(binary.NativeEndian.Uint32(answer[unix.NLMSG_HDRLEN:])))
	}
	attributes, err := netlink.UnmarshalAttributes(answer[bodyStart:])
	if err != nil {
		return 0, err
	}
	for _, a := range attributes {
		if a.Type == unix.NFTA_GEN_ID && len(a.Data) == 4 {
			return binary.BigEndian.Uint32(a.Data), nil
		}
	}
	return 0, errors.New("the kernel's answer has no generation")
}

// explain turns the error of the first request into advice.
func explain(err error) error {
	if errors.Is(err, os.ErrPermission) {
		return errors.New("changing the firewall needs the CAP_NET_ADMIN capability; " +
			"run this as root, or as the knockwatch-firewall service. Nothing was changed")
	}
	return fmt.Errorf("nftables is not available (%w); the kernel needs the nf_tables module. Nothing was changed", err)
}
