package main

import (
	"cmp"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
)

// version is set by the linker in a release.
var version string

type versionCmd struct{}

func (versionCmd) Run(sh *shell) error {
	module := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		module = info.Main.Version
	}
	sh.say("knockwatch %s %s %s/%s", cmp.Or(version, module), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return nil
}

// invocation returns what to type to run this program again.
func invocation() string {
	if strings.Contains(os.Args[0], "go-build") {
		return "go run ./cmd/knockwatch"
	}
	return os.Args[0]
}
