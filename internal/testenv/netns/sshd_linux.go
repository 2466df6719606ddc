package netns

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// The one account of [Host.StartSSHD].
const (
	User         = "alice"
	Password     = "right password"
	passwordHash = "$6$testsonly$TCpGOJoYLHLXdIRh6OHkchQWVr24wpRQANHh39WNKlwAwj9t.PXma2MLwbCqmNngOkUo0KE4epQa9fFAUYfZz/"
)

// sshdSetup gives the host its own accounts and its own /dev/log. The mounts are in its namespace only.
const sshdSetup = `
printf '%s\n' root:x:0:0::/:/bin/sh sshd:x:100:65534::/run/sshd:/bin/false alice:x:1000:65534::/:/bin/sh > passwd
mount --bind passwd /etc/passwd
mount --bind shadow /etc/shadow
for device in null urandom; do touch dev/$device; mount --bind /dev/$device dev/$device; done
mount --rbind dev /dev
mkdir /run/sshd
ssh-keygen -q -t ed25519 -N '' -f host_key
printf '%s\n' "HostKey $PWD/host_key" 'UsePAM no' 'PidFile none' 'KexAlgorithms curve25519-sha256' > sshd_config
`

// StartSSHD runs OpenSSH on port 22. It logs to auth.log in the host's folder, as through syslog.
func (h *Host) StartSSHD() error {
	if err := errors.Join(h.startSyslog(), h.Write("shadow", User+":"+passwordHash+":19000::::::\n")); err != nil {
		return err
	}
	if _, err := h.Shell(sshdSetup); err != nil {
		return err
	}
	sshd, err := h.Start(tools()+"/usr/sbin/sshd", "-D", "-f", filepath.Join(h.Dir, "sshd_config"))
	if err != nil {
		return err
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		log, _ := os.ReadFile(filepath.Join(h.Dir, "auth.log")) // startSyslog made the file
		if strings.Count(string(log), "Server listening") == 2 {
			return nil
		}
	}
	return fmt.Errorf("sshd did not start: %s", sshd.Output())
}

func (h *Host) startSyslog() error {
	if err := os.Mkdir(filepath.Join(h.Dir, "dev"), 0o755); err != nil {
		return err
	}
	log, err := os.OpenFile(filepath.Join(h.Dir, "auth.log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	socket, err := net.ListenPacket("unixgram", filepath.Join(h.Dir, "dev", "log"))
	if err != nil {
		return errors.Join(err, log.Close())
	}
	h.cleanups = append(h.cleanups, func() { socket.Close() })
	go func() {
		defer log.Close()
		buffer := make([]byte, 4096)
		for {
			n, _, err := socket.ReadFrom(buffer)
			if err != nil {
				return
			}
			// The message is "<38>Jan  2 15:04:05 sshd[7]: text".
			_, message, _ := strings.Cut(string(buffer[:n]), ">")
			fmt.Fprintln(log, time.Now().UTC().Format(time.RFC3339Nano), h.Name+message[len(time.Stamp):])
		}
	}()
	return nil
}

// SSH returns the command line of an OpenSSH client that gives one password, up to three times.
func (h *Host) SSH(from, user, password, to string, command ...string) ([]string, error) {
	address, port, err := net.SplitHostPort(to)
	if err != nil {
		return nil, err
	}
	if _, err := h.Shell(`printf '#!/bin/sh\necho "$PASSWORD"\n' > askpass; chmod +x askpass`); err != nil {
		return nil, err
	}
	args := []string{
		"env", "PASSWORD=" + password, "SSH_ASKPASS=./askpass", "SSH_ASKPASS_REQUIRE=force",
		"ssh", "-T", "-F", "none", "-o", "StrictHostKeyChecking=no", "-o", "UserKnownHostsFile=/dev/null", "-o", "LogLevel=error",
		"-o", "PreferredAuthentications=password", "-o", "ConnectTimeout=2", "-b", from, "-p", port, "-l", user, address,
	}
	return append(args, command...), nil
}
