package apigw

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"time"

	v4 "github.com/aws/aws-sdk-go-v2/aws/signer/v4"
	"github.com/aws/smithy-go/encoding/httpbinding"
)

const (
	postTimeout = 3 * time.Second
	tries       = 3
)

var (
	errGone     = errors.New("the connection is gone")
	regionInURL = regexp.MustCompile(`\.execute-api\.([a-z0-9-]+)\.amazonaws\.com`)
)

// send posts a message to a connection, and again if API Gateway is busy.
func (p *Pusher) send(ctx context.Context, id string, message []byte) error {
	for try := 1; ; try++ {
		switch status, err := p.post(ctx, id, message); {
		case err != nil:
			return err
		case status/100 == 2:
			return nil
		case status == http.StatusGone:
			return errGone
		case try == tries || (status != http.StatusTooManyRequests && status/100 != 5):
			return fmt.Errorf("API Gateway answered %d %s", status, http.StatusText(status))
		}
		time.Sleep(time.Duration(try) * 100 * time.Millisecond)
	}
}

func (p *Pusher) post(ctx context.Context, id string, message []byte) (status int, err error) {
	ctx, cancel := context.WithTimeout(ctx, postTimeout)
	defer cancel()
	url := p.Endpoint + "/@connections/" + httpbinding.EscapePath(id, true)
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(message))
	if err != nil {
		return 0, err
	}
	request.Header.Set("Content-Type", "application/json")
	credentials, err := p.AWS.Credentials.Retrieve(ctx)
	if err != nil {
		return 0, err
	}
	region, sum := p.AWS.Region, sha256.Sum256(message)
	if m := regionInURL.FindStringSubmatch(request.Host); m != nil {
		region = m[1]
	}
	if err := v4.NewSigner().SignHTTP(ctx, credentials, request, hex.EncodeToString(sum[:]), "execute-api", region, time.Now()); err != nil {
		return 0, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, response.Body) // so that the connection can be reused
	return response.StatusCode, nil
}
