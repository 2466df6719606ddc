package main

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

const sshdLog = "logs/rootly/openssh.log"

func (b *bench) sshd() error {
	log, err := os.ReadFile(filepath.Join(b.data, sshdLog))
	if err != nil {
		return err
	}
	lines := 10 * strings.Count(string(log), "\n")
	if err := b.write("sshd.log", func(w io.Writer) {
		for week := range 10 {
			for line := range strings.Lines(string(log)) {
				at, _ := time.Parse("2006 "+time.Stamp, "2025 "+line[:len(time.Stamp)]) // every line of this log has one
				fmt.Fprint(w, at.AddDate(0, 0, 7*week).Format(time.Stamp), line[len(time.Stamp):])
			}
		}
	}); err != nil {
		return err
	}
	unpack := exec.Command("sh", "-ec", `apt-get download fail2ban crowdsec; for p in *.deb; do dpkg -x "$p" peers; done`)
	unpack.Dir = b.dir
	if output, err := unpack.CombinedOutput(); err != nil {
		return fmt.Errorf("get the peers: %w\n%s", err, output)
	}
	// CrowdSec gets only the log as it is: ten times that takes it minutes and gigabytes.
	for _, peer := range []struct {
		name         string
		lines, turns int
		run          func() (result, error)
	}{
		{"fail2ban-regex, tenfold", lines, 3, func() (result, error) { return b.fail2ban("sshd.log") }},
		{"fail2ban-regex, as it is", lines / 10, 9, func() (result, error) { return b.fail2ban(filepath.Join(b.data, sshdLog)) }},
		{"CrowdSec, as it is", lines / 10, 1, b.crowdSec},
	} {
		// The two take turns, since a shared machine's speed changes from one minute to the next.
		var ours, theirs result
		for range peer.turns {
			scanned, err := b.scan(1, lines, "--year", "2025", "sshd.log")
			if err != nil {
				return err
			}
			r, err := peer.run()
			if err != nil {
				return err
			}
			ours.add(scanned)
			theirs.add(r)
		}
		rate, ourRate := float64(peer.lines)/theirs.seconds, float64(lines)/ours.seconds
		fmt.Printf("%-25s %6.0f lines/s in %3.0f MB; scan, tenfold, %.0f lines/s in %.0f MB: %.0f times as fast\n",
			peer.name, rate, theirs.megabytes, ourRate, ours.megabytes, ourRate/rate)
	}
	return nil
}

func (b *bench) fail2ban(log string) (result, error) {
	return b.measure(1, "env", "PYTHONPATH=peers/usr/lib/python3/dist-packages", "peers/usr/bin/fail2ban-regex",
		"--print-no-missed", "--print-no-ignored", "-c", "peers/etc/fail2ban", log, "sshd")
}

// crowdSecSettings has no online_client and no metrics, and listens on loopback.
const crowdSecSettings = `common: {log_media: stdout, log_level: error}
config_paths: {config_dir: %[1]s, data_dir: %[1]s, hub_dir: %[2]s, index_path: %[2]s/.index.json, simulation_path: %[1]s/simulation.yaml}
crowdsec_service: {acquisition_path: %[1]s/acquis.yaml, parser_routines: 2}
cscli: {output: human}
db_config: {type: sqlite, db_path: %[1]s/crowdsec.db}
prometheus: {enabled: false}
api:
  client: {credentials_path: %[1]s/credentials.yaml}
  server: {listen_uri: "%[3]s", profiles_path: %[1]s/profiles.yaml, console_path: %[1]s/console.yaml}
`

func (b *bench) crowdSec() (result, error) {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return result{}, err
	}
	free.Close()
	settings, hub := filepath.Join(b.dir, "peers/etc/crowdsec"), filepath.Join(b.dir, "peers/usr/share/crowdsec/hub")
	if err := b.write("crowdsec.yaml", func(w io.Writer) { fmt.Fprintf(w, crowdSecSettings, settings, hub, free.Addr()) }); err != nil {
		return result{}, err
	}
	for _, item := range []string{
		"parsers/s00-raw/%ssyslog-logs.yaml", "parsers/s01-parse/%ssshd-logs.yaml", "parsers/s02-enrich/%sdateparse-enrich.yaml",
		"scenarios/%sssh-bf.yaml", "scenarios/%sssh-slow-bf.yaml",
	} {
		link := filepath.Join(settings, fmt.Sprintf(item, ""))
		if err := os.MkdirAll(filepath.Dir(link), 0o700); err != nil {
			return result{}, err
		}
		if err := os.Symlink(filepath.Join(hub, fmt.Sprintf(item, "crowdsecurity/")), link); err != nil {
			return result{}, err
		}
	}
	if _, err := b.measure(1, "peers/usr/bin/cscli", "-c", "crowdsec.yaml", "machines", "add", "bench", "--auto", "--file", settings+"/credentials.yaml"); err != nil {
		return result{}, err
	}
	return b.measure(1, "peers/usr/bin/crowdsec", "-c", "crowdsec.yaml", "-dsn", "file://"+filepath.Join(b.data, sshdLog), "-type", "syslog")
}
