package serve_test

import (
	"io"
	"net/http"
	"strings"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

// post sends events, and returns the answer's status and Retry-After, or 0 for no answer.
func post(url string, body io.Reader) (status int, retryAfter string) {
	request, err := http.NewRequest(http.MethodPost, url+"/v1/events", body)
	if err != nil {
		panic(err)
	}
	request.Header.Set("Authorization", "Bearer "+binary.Token)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, ""
	}
	defer response.Body.Close()
	_, _ = io.Copy(io.Discard, response.Body) // only so that the connection is used again
	return response.StatusCode, response.Header.Get("Retry-After")
}

func acknowledged(url, events string) bool {
	status, _ := post(url, strings.NewReader(events))
	return status == http.StatusOK
}
