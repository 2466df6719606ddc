package applog

import (
	"regexp"
	"testing"

	"github.com/knockwatch/knockwatch/internal/login"
)

const goodbye = sshd + "Received disconnect from 203.0.113.9 port 4000:11: Bye Bye [preauth]"

func TestOtherLinesDoNotAllocate(t *testing.T) {
	p := open(t, site)
	for _, line := range []string{
		goodbye,
		"2026-01-05T09:00:00Z web1 CRON[5]: (root) CMD (true)",
		journal("sshd", "Server listening on :: port 22."),
		keycloak + "type=CODE_TO_TOKEN, realmId=r",
		`{"loggerName":"io.quarkus","message":"started"}`,
		client + `"POST /cart?item=1 HTTP/1.1" 200 5 "-" "curl/8"`,
		nginxError + `open() "/a" failed` + nginxTail,
		apacheError + "AH00163: resuming normal operations",
		"anything else",
	} {
		buffer := []byte(line)
		if n := testing.AllocsPerRun(10, func() { _, _, _ = p.Parse(nil, buffer) }); n != 0 {
			t.Errorf("%s\ntakes %v allocations", line, n)
		}
	}
}

// BenchmarkSSHD measures a line each. The regexp, which only matches one sort of
// line and builds no event, is there to compare with.
func BenchmarkSSHD(b *testing.B) {
	for _, c := range []struct{ name, line string }{
		{"other", goodbye},
		{"guess", sshd + invalid},
		{"journald", journal("sshd", invalid)},
	} {
		b.Run(c.name, func(b *testing.B) {
			p, line := open(b, ""), []byte(c.line)
			var events []login.Event
			b.ReportAllocs()
			for b.Loop() {
				events, _, _ = p.Parse(events[:0], line)
			}
		})
	}
	b.Run("regexp", func(b *testing.B) {
		re := regexp.MustCompile(`^(\w+ +\d+ \S+) (\S+) sshd\[(\d+)\]: Invalid user (.*) from (\S+) port (\d+)$`)
		line := []byte(sshd + invalid)
		for b.Loop() {
			re.FindSubmatch(line)
		}
	})
}
