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

// writeRotated writes the sshd log ten times, each a week later than the last, as auth.log.9 to
// auth.log in a folder. It returns how many lines that makes.
func (b *bench) writeRotated(folder string) (lines int, err error) {
	log, err := os.ReadFile(filepath.Join(b.data, sshdLog))
	if err != nil {
		return 0, err
	}
	for week := range 10 {
		name := strings.TrimSuffix(fmt.Sprintf("%s/auth.log.%d", folder, 9-week), ".0")
		err := b.write(name, func(w io.Writer) {
			for line := range strings.Lines(string(log)) {
				at, _ := time.Parse("2006 "+time.Stamp, "2025 "+line[:len(time.Stamp)]) // every line of this log has one
				fmt.Fprint(w, at.AddDate(0, 0, 7*week).Format(time.Stamp), line[len(time.Stamp):])
				lines++
			}
		})
		if err != nil {
			return 0, err
		}
	}
	return lines, nil
}

// unpack fetches a Debian package into the folder "peers", without installing it.
func (b *bench) unpack(name string) error {
	cmd := exec.Command("sh", "-ec", `apt-get download "$0"; dpkg -x "$0"_*.deb peers`, name)
	cmd.Dir = b.dir
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("get %s: %w\n%s", name, err, output)
	}
	return nil
}

// sshd compares a scan of ten rotated files with fail2ban-regex on the same lines.
func (b *bench) sshd() error {
	lines, err := b.writeRotated("rotated")
	if err != nil {
		return err
	}
	if err := b.unpack("fail2ban"); err != nil {
		return err
	}
	// fail2ban-regex takes only one file.
	if _, err := b.measure("sh", "-ec", "cat $(ls -r rotated/*) > joined.log"); err != nil {
		return err
	}
	best, err := takeTurns(b.turns(4),
		func() (result, error) { return b.scan(lines, "--year", "2025", "rotated") },
		func() (result, error) {
			return b.measure("env", "PYTHONPATH=peers/usr/lib/python3/dist-packages", "peers/usr/bin/fail2ban-regex",
				"--print-no-missed", "--print-no-ignored", "-c", "peers/etc/fail2ban", "joined.log", "sshd")
		},
	)
	if err != nil {
		return err
	}
	scan, peer := best[0], best[1]
	fmt.Printf("scan, %d lines in ten files: %v\nfail2ban-regex: %v\nscan is %s as fast\n", lines, scan, peer, peer.over(scan))
	return nil
}

// crowdSec compares the two on the log as it is: ten times that takes CrowdSec minutes and gigabytes.
func (b *bench) crowdSec() error {
	path := filepath.Join(b.data, sshdLog)
	log, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	if err := b.setUpCrowdSec(); err != nil {
		return err
	}
	best, err := takeTurns(b.turns(1),
		func() (result, error) { return b.scan(strings.Count(string(log), "\n"), "--year", "2025", path) },
		func() (result, error) {
			return b.measure("peers/usr/bin/crowdsec", "-c", "crowdsec.yaml", "-dsn", "file://"+path, "-type", "syslog")
		},
	)
	if err != nil {
		return err
	}
	scan, peer := best[0], best[1]
	fmt.Printf("scan: %v\nCrowdSec: %v\nscan is %s as fast\n", scan, peer, peer.over(scan))
	return nil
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

func (b *bench) setUpCrowdSec() error {
	if err := b.unpack("crowdsec"); err != nil {
		return err
	}
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	free.Close()
	settings, hub := filepath.Join(b.dir, "peers/etc/crowdsec"), filepath.Join(b.dir, "peers/usr/share/crowdsec/hub")
	if err := b.write("crowdsec.yaml", func(w io.Writer) { fmt.Fprintf(w, crowdSecSettings, settings, hub, free.Addr()) }); err != nil {
		return err
	}
	for _, item := range []string{
		"parsers/s00-raw/%ssyslog-logs.yaml", "parsers/s01-parse/%ssshd-logs.yaml", "parsers/s02-enrich/%sdateparse-enrich.yaml",
		"scenarios/%sssh-bf.yaml", "scenarios/%sssh-slow-bf.yaml",
	} {
		link := filepath.Join(settings, fmt.Sprintf(item, ""))
		if err := os.MkdirAll(filepath.Dir(link), 0o700); err != nil {
			return err
		}
		if err := os.Symlink(filepath.Join(hub, fmt.Sprintf(item, "crowdsecurity/")), link); err != nil {
			return err
		}
	}
	_, err = b.measure("peers/usr/bin/cscli", "-c", "crowdsec.yaml", "machines", "add", "bench", "--auto", "--file", settings+"/credentials.yaml")
	return err
}
