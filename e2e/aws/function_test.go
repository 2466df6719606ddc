package aws_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

const lambdaPackage = "github.com/knockwatch/knockwatch/cmd/knockwatch-lambda"

// bootstrap builds the function for this machine, once.
var bootstrap = sync.OnceValue(func() string {
	path := filepath.Join(filepath.Dir(binary.Path()), "bootstrap")
	if err := binary.Build(path, lambdaPackage, "-tags", "lambda.norpc"); err != nil {
		panic(err)
	}
	return path
})

// function is one running instance. It takes one invocation at a time.
type function struct {
	tb           testing.TB
	url, logFile string
}

var nextPort atomic.Int32

// freeAddress is for the emulator, which cannot report a port that the system chose.
// Its ports are below those that the system hands out, so nobody takes one meanwhile.
func freeAddress() string {
	for {
		address := fmt.Sprintf("127.0.0.1:%d", 12000+(os.Getpid()*200+int(nextPort.Add(1)))%20000)
		if l, err := net.Listen("tcp", address); err == nil {
			l.Close()
			return address
		}
	}
}

func (c *cloud) function(env ...string) *function {
	tb := c.tb
	tb.Helper()
	emulator := testenv.Program(tb, "see .ci/run for how to install it", "aws-lambda-rie")
	dir, address := tb.TempDir(), freeAddress()
	// The shell ends the emulator when its input closes, so also if this process dies.
	cmd := exec.Command("/bin/sh", "-c", `"$@" & read -r _; kill $!; wait`, "sh",
		emulator, "--runtime-api-address", freeAddress(), "--runtime-interface-emulator-address", address, bootstrap())
	alive := must(cmd.StdinPipe())
	f := &function{tb, "http://" + address + "/2015-03-31/functions/function/invocations", filepath.Join(dir, "log")}
	log := must(os.Create(f.logFile))
	defer log.Close()
	cmd.Dir, cmd.Stdout, cmd.Stderr = dir, log, log
	cmd.Env = append([]string{"HOME=" + dir, binary.RaceEnv()}, c.env(env...)...)
	if err := cmd.Start(); err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		alive.Close()
		_ = cmd.Wait() // its exit status says nothing about the function
		log := f.log()
		if tb.Failed() {
			tb.Logf("the function's log ends:\n%s", log[max(len(log)-4000, 0):])
		}
	})
	binary.Eventually(tb, "the emulator listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return f
}

func (f *function) log() string { return string(must(os.ReadFile(f.logFile))) }

// try returns the answer, which has errorMessage if the invocation failed.
func (f *function) try(event string) string {
	response, err := http.Post(f.url, "application/json", strings.NewReader(event))
	must(0, err)
	defer response.Body.Close()
	return string(must(io.ReadAll(response.Body)))
}

// invoke sends events that must be handled, and returns the last answer.
func (f *function) invoke(events ...string) (answer string) {
	f.tb.Helper()
	for _, event := range events {
		if answer = f.try(event); strings.Contains(answer, `"errorMessage"`) || !strings.HasPrefix(answer, "{") {
			f.tb.Errorf("%s\nfor %.300s", answer, event)
		}
	}
	return answer
}
