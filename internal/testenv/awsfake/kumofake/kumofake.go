// Package kumofake puts kumo behind an [awsfake.Server]. It is a package of its
// own because kumo takes long to compile and link.
package kumofake

import (
	"net/http/httputil"
	"net/url"
	"testing"

	"github.com/sivchari/kumo"

	"github.com/knockwatch/knockwatch/internal/testenv/awsfake"
)

// Start starts a server at which kumo issues STS's credentials and serves all
// that awsfake does not, such as DynamoDB, S3, SQS and Scheduler. All kumos of a
// process share their state, so each test must name its resources differently.
func Start(tb testing.TB) *awsfake.Server {
	tb.Helper()
	emulator := kumo.NewServer()
	tb.Cleanup(emulator.Close)
	target, err := url.Parse(emulator.URL)
	if err != nil {
		tb.Fatal(err)
	}
	s := awsfake.Start(tb)
	s.Handle(awsfake.Others, httputil.NewSingleHostReverseProxy(target))
	return s
}
