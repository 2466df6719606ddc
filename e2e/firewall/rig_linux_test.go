package firewall_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/netns"
)

func TestMain(m *testing.M) { binary.Main(m) }

// The client can send from any address in 203.0.113.0/24, and from those in clientIPv6.
const (
	hostIPv4  = "198.51.100.1"
	hostIPv6  = "2001:db8::1"
	service   = hostIPv4 + ":8080"
	serverURL = "http://" + hostIPv4 + ":8470"
	bystander = "198.51.100.2"
)

var clientIPv6 = []string{"2001:db8::2/64", "2001:db8:1:1::5/64", "2001:db8:1:1::6/64", "2001:db8:1:2::5/64"}

// rig is a host that runs the server, and a client that is linked to it.
type rig struct {
	t            *testing.T
	dir          string
	host, client *netns.Host
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	if err := netns.Available(); err != nil {
		testenv.Missing(t, err.Error(), netns.HowToInstall)
	}
	// The path of a socket must be short, which that of t.TempDir is not.
	dir, err := os.MkdirTemp("", "knockwatch-")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	r := &rig{t: t, dir: dir}
	r.host = r.newHost("web1")
	r.client = r.newHost("client")
	r.check(netns.Link(r.host, []string{hostIPv4 + "/24", hostIPv6 + "/64"}, r.client, append([]string{bystander + "/24"}, clientIPv6...)))
	r.shell(r.client, "ip route add local 203.0.113.0/24 dev lo")
	r.shell(r.host, "ip route add 203.0.113.0/24 via "+bystander+"; ip route add 2001:db8:1::/48 via 2001:db8::2; touch auth.log")
	r.check(r.host.Listen(":8080"))
	return r
}

func (r *rig) check(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) newHost(name string) *netns.Host {
	r.t.Helper()
	h, err := netns.New(r.dir, name)
	r.check(err)
	r.t.Cleanup(h.Close)
	return h
}

func (r *rig) shell(h *netns.Host, script string) string {
	r.t.Helper()
	output, err := h.Shell(script)
	r.check(err)
	return output
}

// knockwatch runs a command on the server's host.
func (r *rig) knockwatch(args ...string) string {
	r.t.Helper()
	output, err := r.host.Run(append([]string{binary.Path()}, args...)...)
	r.check(err)
	return output
}

func (r *rig) readToken() string {
	return strings.TrimSpace(r.knockwatch("token", "create", "hosts", "--scope", "read"))
}

// start runs a program in the background, and waits until it has printed ready.
func (r *rig) start(h *netns.Host, ready string, args ...string) *netns.Process {
	r.t.Helper()
	p, err := h.Start(args...)
	r.check(err)
	r.t.Cleanup(func() {
		if r.t.Failed() {
			output := p.Output()
			r.t.Logf("%v on %s printed:\n%s", args, h.Name, output[max(len(output)-3000, 0):])
		}
	})
	r.prints(p, ready)
	return p
}

func (r *rig) prints(p *netns.Process, text string) {
	r.t.Helper()
	binary.Eventually(r.t, "the program prints "+text, func() bool { return strings.Contains(p.Output(), text) })
}

func (r *rig) serve() *netns.Process {
	r.t.Helper()
	return r.start(r.host, "is watching", "env", "KNOCKWATCH_API_TOKEN="+binary.Token,
		binary.Path(), "serve", "--listen", hostIPv4+":8470", "auth.log")
}

func (r *rig) firewall(h *netns.Host, args ...string) *netns.Process {
	r.t.Helper()
	return r.start(h, "enforcing the block list", append([]string{binary.Path(), "firewall"}, args...)...)
}

// post calls the server's API.
func (r *rig) post(path, body string) {
	r.t.Helper()
	dial := func(_ context.Context, _, to string) (net.Conn, error) { return r.host.Dial(hostIPv4, to, time.Minute) }
	client := &http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	request, err := http.NewRequest(http.MethodPost, serverURL+path, strings.NewReader(body))
	r.check(err)
	request.Header.Set("Authorization", "Bearer "+binary.Token)
	response, err := client.Do(request)
	r.check(err)
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		answer, _ := io.ReadAll(response.Body)
		r.t.Fatalf("POST %s: %s %s", path, response.Status, answer)
	}
}

// logGuesses appends sshd's lines for twelve wrong passwords.
func (r *rig) logGuesses(from string) {
	r.t.Helper()
	log, err := os.OpenFile(filepath.Join(r.host.Dir, "auth.log"), os.O_APPEND|os.O_WRONLY, 0)
	r.check(err)
	for i := range 12 {
		fmt.Fprintf(log, "%s web1 sshd[%d]: Failed password for root from %s port %d ssh2\n",
			time.Now().UTC().Format(time.RFC3339Nano), 100+i, from, 40000+i)
	}
	r.check(log.Close())
}

// dropped waits until the client's connections from an address get no answer. It takes two
// probes in a row, so that a stall of this process does not pass for a block.
func (r *rig) dropped(from, to string) {
	r.t.Helper()
	unanswered := func() bool { return errors.Is(r.client.Probe(from, to), netns.ErrDropped) }
	inARow := 0
	binary.Eventually(r.t, "packets from "+from+" to "+to+" are dropped", func() bool {
		inARow++
		if !unanswered() {
			inARow = 0
		}
		return inARow == 2
	})
}

// getsIn waits until the client can connect from an address.
func (r *rig) getsIn(from, to string) {
	r.t.Helper()
	binary.Eventually(r.t, from+" reaches "+to, func() bool { return r.client.Probe(from, to) == nil })
}

func (r *rig) contains(what, text string, wanted ...string) {
	r.t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			r.t.Errorf("%s lacks %q:\n%s", what, want, text)
		}
	}
}

// listsBlocks waits until "knockwatch block" prints text.
func (r *rig) listsBlocks(text string) {
	r.t.Helper()
	binary.Eventually(r.t, "the list of blocks has "+text, func() bool { return strings.Contains(r.knockwatch("block"), text) })
}
