package webhook

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"time"

	"github.com/knockwatch/knockwatch/internal/respond"
)

const timeout = 15 * time.Second

// client follows no redirect, because that would send the notice to whatever host it names.
var client = &http.Client{
	Timeout:       timeout,
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// endpoint is a URL, any part of which can be a secret. Its errors name the
// setting, and quote nothing that could contain the URL.
type endpoint struct{ setting, url string }

func (e endpoint) request(ctx context.Context, body []byte) (*http.Request, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, e.url, bytes.NewReader(body))
	if err != nil {
		return nil, respond.Permanent("%s is not a URL", e.setting)
	}
	return request, nil
}

func (e endpoint) post(ctx context.Context, body []byte, headers map[string]string) error {
	request, err := e.request(ctx, body)
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("User-Agent", "Knockwatch")
	for name, value := range headers {
		request.Header.Set(name, value)
	}
	response, err := client.Do(request)
	if err != nil {
		return e.unreachable(err)
	}
	response.Body.Close()
	status := response.StatusCode
	err = fmt.Errorf("%s answered %d %s", e.setting, status, http.StatusText(status))
	switch {
	case status/100 == 2:
		return nil
	case status/100 == 3:
		return respond.Permanent("%w; redirects are not followed, so set it to the final URL", err)
	case status/100 == 4 && status != http.StatusRequestTimeout && status != http.StatusTooManyRequests:
		return &respond.PermanentError{Err: err}
	}
	return err
}

func (e endpoint) unreachable(err error) error {
	cause := "the answer was not HTTP, or not over the URL's scheme"
	if call, ok := errors.AsType[*os.SyscallError](err); ok {
		cause = call.Err.Error()
	} else if _, ok := errors.AsType[*net.DNSError](err); ok {
		cause = "its host's name was not found"
	} else if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		cause = "its certificate is not trusted, has expired or is for another host"
	} else if late, ok := errors.AsType[net.Error](err); (ok && late.Timeout()) || errors.Is(err, context.Canceled) {
		cause = "it did not answer in time"
	} else if errors.Is(err, io.EOF) {
		cause = "it hung up"
	}
	return fmt.Errorf("cannot reach %s: %s", e.setting, cause)
}

// Check only connects, because any request could trigger
// whatever listens there.
func (e endpoint) Check(ctx context.Context) []respond.CheckResult {
	what := "its host takes connections (nothing was sent)"
	request, err := e.request(ctx, nil)
	if err == nil {
		target := request.URL
		if proxy, _ := http.ProxyFromEnvironment(request); proxy != nil {
			what, target = "the proxy takes connections (nothing was sent)", proxy
		}
		err = e.connect(ctx, target)
	}
	return []respond.CheckResult{{What: what, Err: err}}
}

func (e endpoint) connect(ctx context.Context, target *url.URL) error {
	dial, port := new(net.Dialer).DialContext, "80"
	if target.Scheme == "https" {
		dial, port = new(tls.Dialer).DialContext, "443"
	}
	conn, err := dial(ctx, "tcp", net.JoinHostPort(target.Hostname(), cmp.Or(target.Port(), port)))
	if err != nil {
		return e.unreachable(err)
	}
	conn.Close()
	return nil
}
