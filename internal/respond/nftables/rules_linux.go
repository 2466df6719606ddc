package nftables

import (
	"fmt"
	"net"
	"net/netip"

	nft "github.com/google/nftables"
	"github.com/google/nftables/binaryutil"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/knockwatch/knockwatch/internal/respond/block"
)

var (
	table = &nft.Table{Family: nft.TableFamilyINet, Name: "knockwatch"}
	// The hook comes after connection tracking (-200) and before DNAT (-100), so it also sees forwarded ports.
	hookChain = &nft.Chain{
		Table: table, Name: "prerouting", Type: nft.ChainTypeFilter,
		Hooknum: nft.ChainHookPrerouting, Priority: nft.ChainPriorityMangle, Policy: new(nft.ChainPolicyAccept),
	}
	dropChain = &nft.Chain{Table: table, Name: "blocked"}
)

// setKey identifies the set that holds the prefixes of one IP version and length.
type setKey struct{ version, bits int }

func keyOf(prefix netip.Prefix) setKey {
	if prefix.Addr().Is4() {
		return setKey{4, prefix.Bits()}
	}
	return setKey{6, prefix.Bits()}
}

func (k setKey) name() string { return fmt.Sprintf("ipv%d_%d", k.version, k.bits) }

// keyOfSet returns false for a set that this package would not have made.
func keyOfSet(s *nft.Set) (k setKey, ok bool) {
	if _, err := fmt.Sscanf(s.Name, "ipv%d_%d", &k.version, &k.bits); err != nil {
		return k, false
	}
	keyType := k.set().KeyType
	validName := (k.version == 4 || k.version == 6) && k.bits > 0 && k.bits <= 8*int(keyType.Bytes) && k.name() == s.Name
	return k, validName && s.KeyType.Name == keyType.Name && s.HasTimeout && !s.Interval && !s.IsMap
}

func (k setKey) set() *nft.Set {
	s := &nft.Set{Table: table, Name: k.name(), KeyType: nft.TypeIPAddr, HasTimeout: true, KeyByteOrder: binaryutil.BigEndian}
	if k.version == 6 {
		s.KeyType = nft.TypeIP6Addr
	}
	return s
}

// dropRule is "ip saddr & MASK @SET counter drop".
func (k setKey) dropRule() []expr.Any {
	family := byte(unix.NFPROTO_IPV4)
	source := &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseNetworkHeader, Offset: 12, Len: net.IPv4len}
	if k.version == 6 {
		family = unix.NFPROTO_IPV6
		source.Offset = 8
		source.Len = net.IPv6len
	}
	rule := append(meta(expr.MetaKeyNFPROTO, expr.CmpOpEq, family), source)
	if width := 8 * int(source.Len); k.bits < width {
		rule = append(rule, mask(net.CIDRMask(k.bits, width)...))
	}
	return append(rule, &expr.Lookup{SourceRegister: 1, SetName: k.name()}, &expr.Counter{}, &expr.Verdict{Kind: expr.VerdictDrop})
}

// hookRules send the first packet of each connection from outside to [dropChain]. Their
// "accept" ends only this table's part: other tables still see the packet.
func hookRules(ports block.Ports) [][]expr.Any {
	const syn, ack = 0x02, 0x10
	accept := &expr.Verdict{Kind: expr.VerdictAccept}
	jump := &expr.Verdict{Kind: expr.VerdictJump, Chain: dropChain.Name}
	loopback := meta(expr.MetaKeyIIFTYPE, expr.CmpOpEq, binaryutil.NativeEndian.PutUint16(unix.ARPHRD_LOOPBACK)...)
	tcpFlags := &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 13, Len: 1}
	notTCP := meta(expr.MetaKeyL4PROTO, expr.CmpOpNeq, unix.IPPROTO_TCP)
	rules := [][]expr.Any{
		append(loopback, accept),
		append(state(expr.CtStateBitESTABLISHED|expr.CtStateBitRELATED), accept),
		// Connection tracking calls a session "new" if it began before tracking did, so for TCP the flags decide.
		append(meta(expr.MetaKeyL4PROTO, expr.CmpOpEq, unix.IPPROTO_TCP), tcpFlags, mask(syn|ack), compare(expr.CmpOpNeq, syn), accept),
		// Untracked packets include IPv6 neighbour discovery, and may be replies.
		append(append(notTCP, state(expr.CtStateBitUNTRACKED)...), accept),
	}
	if len(ports) == 0 {
		return append(rules, []expr.Any{jump})
	}
	port := &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: 2, Len: 2}
	for _, protocol := range []byte{unix.IPPROTO_TCP, unix.IPPROTO_UDP} {
		for _, r := range ports {
			first := binaryutil.BigEndian.PutUint16(r.First)
			var match expr.Any = compare(expr.CmpOpEq, first...)
			if r.Last != r.First {
				match = &expr.Range{Op: expr.CmpOpEq, Register: 1, FromData: first, ToData: binaryutil.BigEndian.PutUint16(r.Last)}
			}
			rules = append(rules, append(meta(expr.MetaKeyL4PROTO, expr.CmpOpEq, protocol), port, match, jump))
		}
	}
	return rules
}

func meta(key expr.MetaKey, op expr.CmpOp, value ...byte) []expr.Any {
	return []expr.Any{&expr.Meta{Key: key, Register: 1}, compare(op, value...)}
}

// state matches a packet in any of the given connection states.
func state(bits uint32) []expr.Any {
	load := &expr.Ct{Key: expr.CtKeySTATE, Register: 1}
	return []expr.Any{load, mask(binaryutil.NativeEndian.PutUint32(bits)...), compare(expr.CmpOpNeq, 0, 0, 0, 0)}
}

func mask(bytes ...byte) expr.Any {
	return &expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(len(bytes)), Mask: bytes, Xor: make([]byte, len(bytes))}
}

func compare(op expr.CmpOp, value ...byte) *expr.Cmp {
	return &expr.Cmp{Op: op, Register: 1, Data: value}
}
