package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"strings"
)

type versionCmd struct{}

func (versionCmd) Run(sh *shell) error {
	version := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		version = info.Main.Version
	}
	sh.say("knockwatch %s %s %s/%s", version, runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return nil
}

// invocation gives what to type to run this program again.
func invocation() string {
	if strings.Contains(os.Args[0], "go-build") {
		return "go run ./cmd/knockwatch"
	}
	return os.Args[0]
}
