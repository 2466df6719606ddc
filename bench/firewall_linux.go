package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/netns"
)

const (
	attackedAddress = "198.51.100.1:22"
	// guessesLogged is enough for the default policy of both programs.
	guessesLogged = 10
)

// fail2banSetup keeps the sshd jail's defaults, except for where things are and that it uses nftables.
const fail2banSetup = `
cp -R "$TOOLS/etc/fail2ban" fail2ban
printf '%s\n' '[Definition]' 'logtarget = STDOUT' 'dbfile = :memory:' > fail2ban/fail2ban.local
printf '%s\n' '[sshd]' 'enabled = true' 'banaction = nftables' 'usedns = no' 'backend = pyinotify' "logpath = $PWD/auth.log" > fail2ban/jail.local
mkdir /run/fail2ban
`

// blockRace is a host with a log, and a client that can send from all of 11.0.0.0/8.
type blockRace struct {
	host, client *netns.Host
	attackers    int
	running      []*netns.Process
}

// firewall measures the time from a log line to a dropped packet, beside fail2ban in the same namespaces.
func (b *bench) firewall() (err error) {
	if err := netns.Available(); err != nil {
		return fmt.Errorf("%w is missing; %s", err, netns.HowToInstall)
	}
	dir, err := os.MkdirTemp(b.dir, "firewall-")
	if err != nil {
		return err
	}
	var r blockRace
	if r.host, err = netns.New(dir, "host"); err != nil {
		return err
	}
	defer r.host.Close()
	if r.client, err = netns.New(dir, "client"); err != nil {
		return err
	}
	defer r.client.Close()
	if err := r.setUp(); err != nil {
		return err
	}

	withKnockwatch := func(flags string) error {
		if err := r.start("is watching", b.program, "serve", "auth.log"); err != nil {
			return err
		}
		script := `"$0" token create --scope read > token; exec "$0" firewall ` + flags
		return r.start("enforcing the block list", "sh", "-ec", script, b.program)
	}
	contenders := []struct {
		name  string
		start func() error
	}{
		{"fail2ban", func() error {
			return r.start("Jail 'sshd' started", "fail2ban-server", "-f", "-c", "fail2ban", "start")
		}},
		{"knockwatch firewall --store", func() error { return withKnockwatch("--store knockwatch.db") }},
		{"knockwatch firewall --server", func() error { return withKnockwatch("--server http://127.0.0.1:8470 --token-file token") }},
	}
	var peerMedian time.Duration
	for i, c := range contenders {
		if err := c.start(); err != nil {
			return err
		}
		delays, err := r.measure(min(b.turns(15), 80))
		if err := errors.Join(err, r.reset()); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
		median := delays[len(delays)/2]
		if i == 0 {
			peerMedian = median
		}
		fmt.Printf("%s: median %d ms, slowest %d ms of %d; %.2f times fail2ban's median\n",
			c.name, median.Milliseconds(), slices.Max(delays).Milliseconds(), len(delays), median.Seconds()/peerMedian.Seconds())
	}
	return nil
}

func (r *blockRace) setUp() error {
	if err := netns.Link(r.host, []string{"198.51.100.1/24"}, r.client, []string{"198.51.100.2/24"}); err != nil {
		return err
	}
	_, clientErr := r.client.Shell("ip route add local 11.0.0.0/8 dev lo")
	_, hostErr := r.host.Shell("ip route add 11.0.0.0/8 via 198.51.100.2; touch auth.log" + fail2banSetup)
	return errors.Join(clientErr, hostErr, r.host.Listen(attackedAddress))
}

func (r *blockRace) start(ready string, args ...string) error {
	p, err := r.host.Start(args...)
	if err != nil {
		return err
	}
	r.running = append(r.running, p)
	for deadline := time.Now().Add(time.Minute); !strings.Contains(p.Output(), ready); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("%s did not start:\n%s", args[0], p.Output())
		}
	}
	return nil
}

func (r *blockRace) reset() error {
	for _, p := range r.running {
		p.Stop(syscall.SIGKILL)
	}
	r.running = nil
	_, err := r.host.Shell("nft flush ruleset; rm -f knockwatch.db*; : > auth.log")
	return err
}

// measure returns sorted delays. The first block is left out, because fail2ban creates its table only then.
func (r *blockRace) measure(turns int) (delays []time.Duration, err error) {
	for range turns + 1 {
		time.Sleep(rand.N(time.Second)) // so that the lines arrive anywhere in a program's polling cycle
		delay, err := r.timeOneBlock()
		if err != nil {
			return nil, err
		}
		delays = append(delays, delay)
	}
	return slices.Sorted(slices.Values(delays[1:])), nil
}

// timeOneBlock logs a new attacker's guesses in one write, and connects every 2 ms until that fails.
func (r *blockRace) timeOneBlock() (time.Duration, error) {
	r.attackers++
	from := fmt.Sprintf("11.%d.0.9", r.attackers) // each in its own subnet, which is not blocked already
	if err := r.client.Probe(from, attackedAddress); err != nil {
		return 0, fmt.Errorf("%s cannot connect before it has guessed: %w", from, err)
	}
	var lines strings.Builder
	for i := range guessesLogged {
		fmt.Fprintf(&lines, "%s host sshd[%d]: Failed password for root from %s port %d ssh2\n",
			time.Now().UTC().Format("2006-01-02T15:04:05.000000-07:00"), 100*r.attackers+i, from, 40000+i)
	}
	log, err := os.OpenFile(filepath.Join(r.host.Dir, "auth.log"), os.O_APPEND|os.O_WRONLY, 0)
	if err != nil {
		return 0, err
	}
	defer log.Close()
	logged := time.Now()
	if _, err := log.WriteString(lines.String()); err != nil {
		return 0, err
	}
	for time.Since(logged) < 30*time.Second {
		delay := time.Since(logged)
		if r.shutOut(from) {
			return delay, nil
		}
		time.Sleep(2 * time.Millisecond)
	}
	return 0, fmt.Errorf("%s was not blocked", from)
}

// shutOut takes two failures in a row, so that a stall of this process does not pass for a block.
func (r *blockRace) shutOut(from string) bool {
	for range 2 {
		if r.client.Probe(from, attackedAddress) == nil {
			return false
		}
	}
	return true
}
