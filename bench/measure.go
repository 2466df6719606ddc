package main

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

// result describes one run of a program, start-up included, or the best of several runs.
type result struct {
	seconds    float64
	cpuSeconds float64 // user and system
	megabytes  float64 // see [watchMemory]
	output     []byte
}

func (r result) String() string {
	return fmt.Sprintf("%.2f s, %.2f s of CPU, %.0f MB", r.seconds, r.cpuSeconds, r.megabytes)
}

// over formats how many times as long r took as other.
func (r result) over(other result) string {
	return fmt.Sprintf("%.2f times (%.2f in CPU time)", r.seconds/other.seconds, r.cpuSeconds/other.cpuSeconds)
}

// takeTurns runs the programs one after another, several times over, because a shared machine's
// speed changes from one minute to the next. It returns each one's best times and highest memory.
func takeTurns(turns int, programs ...func() (result, error)) ([]result, error) {
	results := make([]result, len(programs))
	for range turns {
		for i, run := range programs {
			r, err := run()
			if err != nil {
				return nil, err
			}
			best := &results[i]
			best.seconds = min(cmp.Or(best.seconds, r.seconds), r.seconds)
			best.cpuSeconds = min(cmp.Or(best.cpuSeconds, r.cpuSeconds), r.cpuSeconds)
			best.megabytes = max(best.megabytes, r.megabytes)
		}
	}
	return results, nil
}

// command prepares a program whose HTTP requests can reach only loopback.
func (b *bench) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Dir = b.dir
	cmd.Env = append(binary.Environ(b.dir), "HTTP_PROXY=http://127.0.0.1:1", "HTTPS_PROXY=http://127.0.0.1:1")
	return cmd
}

// measure runs a program once.
func (b *bench) measure(name string, args ...string) (result, error) {
	var stdout, stderr bytes.Buffer
	cmd := b.command(name, args...)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	start := time.Now()
	if err := cmd.Start(); err != nil {
		return result{}, err
	}
	peak := watchMemory(cmd.Process.Pid)
	err := cmd.Wait()
	r := result{seconds: time.Since(start).Seconds(), megabytes: peak(), output: stdout.Bytes()}
	if err != nil {
		return r, fmt.Errorf("%s: %w\n%s", name, err, stderr.Bytes()[max(stderr.Len()-2000, 0):])
	}
	r.cpuSeconds = (cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds()
	return r, nil
}

// scan measures a scan, and checks that it read the records it was given.
func (b *bench) scan(records int, args ...string) (result, error) {
	r, err := b.measure(b.program, append([]string{"scan"}, args...)...)
	text := strings.ReplaceAll(string(r.output), ",", "")
	if err == nil && !strings.Contains(text, fmt.Sprintf("Read %d records", records)) {
		err = fmt.Errorf("scan did not read %d records: %s", records, text[max(len(text)-200, 0):])
	}
	return r, err
}

// watchMemory samples a process's anonymous memory, for which Linux keeps no peak. That leaves out the
// pages of the program's file, which belong to the page cache. stop returns the highest sample, in MB.
func watchMemory(pid int) (stop func() float64) {
	result := make(chan float64)
	go func() {
		ticker := time.NewTicker(10 * time.Millisecond)
		defer ticker.Stop()
		for peak := anonymousMemory(pid); ; {
			select {
			case <-ticker.C:
				peak = max(peak, anonymousMemory(pid))
			case result <- peak:
				return
			}
		}
	}()
	return func() float64 { return <-result }
}

// anonymousMemory returns 0 for a process that has ended.
func anonymousMemory(pid int) (megabytes float64) {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, value, _ := strings.Cut(string(status), "RssAnon:")
	var kilobytes float64
	_, _ = fmt.Sscan(value, &kilobytes)
	return kilobytes * 1024 / 1e6
}
