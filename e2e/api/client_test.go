// Package api_test calls the API of the real program, and validates every response
// against the OpenAPI file that the program serves.
package api_test

import (
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/getkin/kin-openapi/routers/legacy"

	"github.com/knockwatch/knockwatch/internal/testenv/binary"
)

func TestMain(m *testing.M) { binary.Main(m) }

type client struct {
	*binary.Server
	t      *testing.T
	doc    *openapi3.T
	router routers.Router
	token  string
	// answered holds the operations that have returned a 2xx.
	answered map[*openapi3.Operation]bool
}

func serve(t *testing.T, env ...string) *client {
	t.Helper()
	c := &client{Server: binary.Serve(t, env), t: t, token: binary.Token, answered: map[*openapi3.Operation]bool{}}
	var err error
	if c.doc, err = openapi3.NewLoader().LoadFromData([]byte(c.Do(http.MethodGet, "/openapi.yaml", ""))); err == nil {
		c.router, err = legacy.NewRouter(c.doc) // also validates the file
	}
	if err != nil {
		t.Fatal(err)
	}
	for _, item := range c.doc.Paths.Map() {
		for _, operation := range item.Operations() {
			for _, response := range operation.Responses.Map() {
				for _, content := range response.Value.Content {
					forbidOtherFields(content.Schema)
				}
			}
		}
	}
	return c
}

// forbidOtherFields makes an undocumented field an error.
func forbidOtherFields(ref *openapi3.SchemaRef) {
	if ref == nil {
		return
	}
	if schema := ref.Value; len(schema.Properties) > 0 {
		schema.AdditionalProperties.Has = new(false)
		for _, property := range schema.Properties {
			forbidOtherFields(property)
		}
	}
	forbidOtherFields(ref.Value.Items)
}

// call makes a request such as "GET /v1/incidents", and checks the answer's status and shape.
func (c *client) call(want int, route, body string) string {
	c.t.Helper()
	status, answer := c.try(route, body)
	if status != want {
		c.t.Fatalf("%s %.200s: got %d %s, want %d", route, body, status, answer, want)
	}
	return answer
}

func (c *client) try(route, body string) (int, string) {
	c.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequest(method, c.URL+path, strings.NewReader(body))
	if err != nil {
		c.t.Fatal(err)
	}
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		c.t.Fatal(err)
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil {
		c.t.Fatal(err)
	}
	found, parameters, err := c.router.FindRoute(request)
	if err == nil {
		input := &openapi3filter.ResponseValidationInput{
			RequestValidationInput: &openapi3filter.RequestValidationInput{Request: request, PathParams: parameters, Route: found},
			Status:                 response.StatusCode, Header: response.Header, Options: &openapi3filter.Options{IncludeResponseStatus: true},
		}
		err = openapi3filter.ValidateResponse(c.t.Context(), input.SetBodyBytes(answer))
	}
	if err != nil {
		c.t.Fatalf("%s: %d %.300s does not fit the description: %.600s", route, response.StatusCode, answer, err)
	}
	if response.StatusCode/100 == 2 {
		c.answered[found.Operation] = true
	}
	return response.StatusCode, string(answer)
}
