package netns

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

// HowToInstall says how to get what [Available] looks for.
const HowToInstall = "run as root on Debian, after .ci/unpack-debian"

// tools is the folder that .ci/unpack-debian unpacks into. The packages are not
// installed, because that would add users and start services that edit the firewall.
func tools() string {
	cache, _ := os.UserCacheDir() // without one, Available finds no tools
	return filepath.Join(cache, "knockwatch-tools", "debian")
}

// Available returns what this machine lacks, or nil.
func Available() error {
	if os.Geteuid() != 0 {
		return errors.New("root")
	}
	for _, name := range []string{"ip", "nsenter", "setpriv", "ssh", "ssh-keygen", tools() + "/usr/sbin/nft", tools() + "/usr/sbin/sshd"} {
		if _, err := exec.LookPath(name); err != nil {
			return errors.New(filepath.Base(name))
		}
	}
	return nil
}

// Host is a set of namespaces with a working folder.
type Host struct {
	Name, Dir string
	// holder keeps the namespaces alive. It ends when its input closes, so also when this process dies.
	holder   *exec.Cmd
	cleanups []func()
}

// New makes a host whose only network interface is loopback. Its folder is made inside parent.
func New(parent, name string) (*Host, error) {
	h := &Host{Name: name, Dir: filepath.Join(parent, name), holder: exec.Command("cat")}
	if err := os.MkdirAll(h.Dir, 0o700); err != nil {
		return nil, err
	}
	h.holder.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWUTS}
	input, err := h.holder.StdinPipe()
	if err != nil {
		return nil, err
	}
	if err := h.holder.Start(); err != nil {
		return nil, fmt.Errorf("make namespaces: %w", err)
	}
	h.cleanups = append(h.cleanups, func() {
		input.Close()
		_ = h.holder.Wait() // it has nothing to report
	})
	if _, err := h.Shell("hostname " + name + "; ip link set lo up; mount -t tmpfs none /run; mount -t tmpfs none /var/log"); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

// Close ends the host and the processes that [Host.Start] started.
func (h *Host) Close() {
	for len(h.cleanups) > 0 {
		last := len(h.cleanups) - 1
		h.cleanups[last]()
		h.cleanups = h.cleanups[:last]
	}
}

func (h *Host) namespace() string { return fmt.Sprintf("/proc/%d/ns/net", h.holder.Process.Pid) }

// checkIsolated returns an error unless the host is alive and its network is not this process's.
func (h *Host) checkIsolated() error {
	if h.holder == nil || h.holder.ProcessState != nil {
		return errors.New("refusing to run outside a network namespace that netns.New made")
	}
	theirs, err := os.Readlink(h.namespace())
	if err != nil {
		return err
	}
	ours, err := os.Readlink("/proc/thread-self/ns/net")
	if err == nil && theirs == ours {
		return errors.New("refusing to run in the machine's own network namespace")
	}
	return err
}

// Command prepares a program to run on the host, with the unpacked tools in its PATH.
func (h *Host) Command(args ...string) *exec.Cmd {
	if err := h.checkIsolated(); err != nil {
		return &exec.Cmd{Err: err}
	}
	// nsenter --wd would open the folder outside the mount namespace.
	enter := []string{"--target", strconv.Itoa(h.holder.Process.Pid), "--net", "--mount", "--uts", "env", "--chdir", h.Dir}
	cmd := exec.Command("nsenter", append(enter, args...)...)
	cmd.Env = append(binary.Environ(h.Dir), "NO_PROXY=*", "no_proxy=*",
		"PATH="+tools()+"/usr/sbin:"+tools()+"/usr/bin:/usr/sbin:/usr/bin:/sbin:/bin",
		"PYTHONPATH="+tools()+"/usr/lib/python3/dist-packages", "TOOLS="+tools())
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return cmd
}

// Run runs a program to its end, and returns its standard output.
func (h *Host) Run(args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := h.Command(args...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s on %s: %w: %s", strings.Join(args, " "), h.Name, err, &stderr)
	}
	return string(output), err
}

// Shell runs a script that stops at its first error. $TOOLS is the folder of the unpacked packages.
func (h *Host) Shell(script string) (string, error) { return h.Run("sh", "-ec", script) }

// Write makes a file in the host's folder.
func (h *Host) Write(name, text string) error {
	return os.WriteFile(filepath.Join(h.Dir, name), []byte(text), 0o700)
}

// Process is a program that runs in the background.
type Process struct {
	Stdin  io.Writer
	cmd    *exec.Cmd
	output string // the path of a file
}

// Start runs a program until it is stopped or the host is closed.
func (h *Host) Start(args ...string) (*Process, error) {
	output, err := os.CreateTemp(h.Dir, "output-")
	if err != nil {
		return nil, err
	}
	defer output.Close()
	p := &Process{cmd: h.Command(args...), output: output.Name()}
	p.cmd.Stdout = output
	p.cmd.Stderr = output
	if p.Stdin, err = p.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	h.cleanups = append(h.cleanups, func() { p.Stop(syscall.SIGKILL) })
	return p, nil
}

// Output is all that the program has printed.
func (p *Process) Output() string {
	text, _ := os.ReadFile(p.output) // Start made the file
	return string(text)
}

// Stop sends a signal, waits for the program to end, and returns its exit status.
func (p *Process) Stop(signal syscall.Signal) int {
	_ = p.cmd.Process.Signal(signal) // fails only when it has ended already
	_ = p.cmd.Wait()
	return p.cmd.ProcessState.ExitCode()
}

// Inside calls fn in the host's network. The sockets that fn opens stay there.
func (h *Host) Inside(fn func() error) error {
	if err := h.checkIsolated(); err != nil {
		return err
	}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	ours, err := os.Open("/proc/thread-self/ns/net")
	if err != nil {
		return err
	}
	defer ours.Close()
	theirs, err := os.Open(h.namespace())
	if err != nil {
		return err
	}
	defer theirs.Close()
	if err := unix.Setns(int(theirs.Fd()), unix.CLONE_NEWNET); err != nil {
		return err
	}
	defer func() {
		if err := unix.Setns(int(ours.Fd()), unix.CLONE_NEWNET); err != nil {
			panic(err) // other goroutines would run in the wrong network
		}
	}()
	return fn()
}
