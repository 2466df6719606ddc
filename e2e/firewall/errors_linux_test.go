package firewall_test

import (
	"encoding/binary"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	program "github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/netns"
)

// withoutNetfilter runs its arguments under the seccomp filter in the file "filter".
const withoutNetfilter = `
import ctypes, os, struct, sys
code = open("filter", "rb").read()
buffer = ctypes.create_string_buffer(code)
SET_SECCOMP, MODE_FILTER = 22, 2
assert ctypes.CDLL(None).prctl(SET_SECCOMP, MODE_FILTER, struct.pack("HP", len(code) // 8, ctypes.addressof(buffer)), 0, 0) == 0
os.execv(sys.argv[1], sys.argv[1:])
`

// noNetfilter makes a netfilter socket fail as it does on a kernel without the module.
var noNetfilter = []unix.SockFilter{
	{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: 0}, // the system call
	{Code: unix.BPF_JMP | unix.BPF_JEQ, K: unix.SYS_SOCKET, Jf: 3},
	{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: 32}, // its third argument
	{Code: unix.BPF_JMP | unix.BPF_JEQ, K: unix.NETLINK_NETFILTER, Jf: 1},
	{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ERRNO | uint32(unix.EPROTONOSUPPORT)},
	{Code: unix.BPF_RET, K: unix.SECCOMP_RET_ALLOW},
}

func TestAFailedStartSaysWhyAndChangesNothing(t *testing.T) {
	r := newRig(t)
	r.serve()
	r.knockwatch("block", "203.0.113.9")
	filter, err := binary.Append(nil, binary.NativeEndian, noNetfilter)
	r.check(err)
	r.check(r.host.Write("filter", string(filter)))
	r.check(r.host.Write("without.py", withoutNetfilter))
	ingestToken := strings.TrimSpace(r.knockwatch("token", "create", "--scope", "ingest"))
	appToken := strings.TrimSpace(r.knockwatch("token", "create", "--scope", "read", "--app", "shop"))
	const noCapability = "setpriv --bounding-set -net_admin "

	for _, c := range []struct {
		wrapper, flags string
		status         int
		cause          string
	}{
		{noCapability, "", 1, "needs the CAP_NET_ADMIN capability"},
		{noCapability, "--remove", 1, "needs the CAP_NET_ADMIN capability"},
		{"python3 without.py ", "", 1, "nftables is not available"},
		{"", "--store missing.db", 1, "there is no database missing.db"},
		{"", "--ports 22,ssh", 2, `"ssh" is not a port`},
		{"", "--token x", 2, "only for --server"},
		{"", "--server " + hostIPv4, 2, "write it like https://"},
		{"", "--server " + serverURL, 2, "needs a token"},
		{"", "--server " + serverURL + " --store knockwatch.db", 2, "either --store or --server"},
		{"", "--server " + serverURL + " --token-file missing", 2, "no such file"},
		{"", "--server " + serverURL + " --token kw_wrong", 2, "unknown or has been revoked"},
		{"", "--server " + serverURL + " --token " + ingestToken, 2, "lacks the read scope"},
		{"", "--server " + serverURL + " --token " + appToken, 2, "tied to the app"},
	} {
		cmd := r.host.Command("sh", "-c", "exec timeout 60 "+c.wrapper+program.Path()+" firewall "+c.flags)
		output, _ := cmd.CombinedOutput()
		if status := cmd.ProcessState.ExitCode(); status != c.status || !strings.Contains(string(output), c.cause) {
			t.Errorf("%sfirewall %s: status %d, want %d and %q:\n%s", c.wrapper, c.flags, status, c.status, c.cause, output)
		}
		if rules := r.shell(r.host, "nft list ruleset"); rules != "" {
			t.Fatalf("%sfirewall %s left:\n%s", c.wrapper, c.flags, rules)
		}
	}

	// That one capability is enough.
	firewall := r.start(r.host, "enforcing", "setpriv", "--bounding-set", "-all,+net_admin", program.Path(), "firewall")
	r.dropped("203.0.113.9", service)
	firewall.Stop(syscall.SIGTERM)
}

// The commands here are only prepared, and never started.
func TestHelpersRefuseTheMachinesOwnNetwork(t *testing.T) {
	r := newRig(t)
	r.client.Close()
	for name, err := range map[string]error{
		"a host that was never made": new(netns.Host).Command("true").Err,
		"a closed host":              r.client.Command("true").Err,
		"the helper for other tests": program.Command(r.dir, nil, "firewall", "--help").Err,
	} {
		if err == nil || !strings.Contains(err.Error(), "refusing") {
			t.Errorf("%s: %v", name, err)
		}
	}
}
