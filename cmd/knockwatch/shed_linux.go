package main

import (
	"fmt"
	"os"
	"strings"
	"syscall"
)

// shedPages unmaps the pages of the program's file that have been touched so far.
// Starting the libraries touches some 35 MB of it, of which a command needs
// little; that part comes back from the system's cache when it is next used.
func shedPages() {
	self, err := os.Executable()
	if err != nil {
		return
	}
	mappings, _ := os.ReadFile("/proc/self/smaps") // without it nothing is shed
	var start, end uintptr
	var ours bool
	for line := range strings.Lines(string(mappings)) {
		name, value, _ := strings.Cut(line, " ")
		switch {
		case !strings.HasSuffix(name, ":"):
			_, err := fmt.Sscanf(name, "%x-%x", &start, &end)
			ours = err == nil && strings.HasPrefix(value, "r-") && strings.HasSuffix(value, " "+self+"\n")
		// An anonymous page is one that the loader or a debugger has changed.
		case ours && name == "Anonymous:" && strings.TrimSpace(value) == "0 kB":
			_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, start, end-start, syscall.MADV_DONTNEED) // only advice
		}
	}
}
