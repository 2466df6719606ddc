// Bench measures Knockwatch beside its peers, and prints the ratios. It needs
// Debian or a derivative, jq, wrk, and the public data sets: see docs/speed.md.
//
//	go run ./bench [FLAGS] [sshd] [native] [cloudtrail] [crowdsec] [growth] [gate] [memory] [blocks] [firewall]
package main

import (
	"bufio"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
)

// bench is one run, in a folder of its own.
type bench struct {
	dir, data, program string
	fixedTurns         int
}

func main() {
	var b bench
	flag.StringVar(&b.program, "program", "", "the absolute path of a knockwatch to measure, instead of building one")
	flag.StringVar(&b.dir, "keep", "", "the absolute path of a folder to leave the generated inputs in, for profiling")
	flag.IntVar(&b.fixedTurns, "turns", 0, "how often to run each program; each benchmark has its own default")
	flag.Parse()
	if err := b.run(flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func (b *bench) turns(byDefault int) int { return cmp.Or(b.fixedTurns, byDefault) }

func (b *bench) run(chosen []string) (err error) {
	all := []string{"sshd", "native", "cloudtrail", "crowdsec", "growth", "gate", "memory", "blocks", "firewall"}
	parts := map[string]func() error{
		"sshd": b.sshd, "native": b.native, "cloudtrail": b.cloudTrail, "crowdsec": b.crowdSec,
		"growth": b.growth, "gate": b.gate, "memory": b.memory, "firewall": b.firewall, "blocks": b.blocks,
	}
	if len(chosen) == 0 {
		chosen = all
	}
	if slices.ContainsFunc(chosen, func(name string) bool { return parts[name] == nil }) {
		return fmt.Errorf("choose among %s", strings.Join(all, ", "))
	}
	if b.data, err = filepath.Abs(os.Getenv("KNOCKWATCH_TEST_DATA")); err != nil {
		return err
	}
	if _, err := os.Stat(filepath.Join(b.data, "logs")); err != nil {
		return errors.New("set KNOCKWATCH_TEST_DATA to the folder of public data sets; see docs/testing.md")
	}
	if b.dir == "" {
		if b.dir, err = os.MkdirTemp("", "knockwatch-bench-"); err != nil {
			return err
		}
		defer os.RemoveAll(b.dir)
	}
	if b.program == "" {
		b.program = filepath.Join(b.dir, "knockwatch")
		if output, err := exec.Command("go", "build", "-o", b.program, "./cmd/knockwatch").CombinedOutput(); err != nil {
			return fmt.Errorf("build knockwatch: %w\n%s", err, output)
		}
	}
	fmt.Printf("%d cores, %s\n", runtime.NumCPU(), runtime.Version())
	for _, name := range chosen {
		fmt.Printf("\n== %s\n", name)
		if err := parts[name](); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return nil
}

// write makes a file in the run's folder. The writer keeps its first error for the end.
func (b *bench) write(name string, fill func(io.Writer)) error {
	path := filepath.Join(b.dir, name)
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	w := bufio.NewWriter(f)
	fill(w)
	return errors.Join(w.Flush(), f.Close())
}
