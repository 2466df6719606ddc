package awsfake

import (
	"encoding/json"
	"fmt"
	"html"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"strings"
)

// Error is an error response in AWS's format.
type Error struct {
	Status        int
	Code, Message string
}

// Refusals for [Server.Before] and [Server.Fail].
var (
	Throttled    = &Error{http.StatusBadRequest, "ThrottlingException", "Rate exceeded"}
	AccessDenied = &Error{http.StatusForbidden, "AccessDenied", "The caller is not authorized to perform this action"}
	Unavailable  = &Error{http.StatusServiceUnavailable, "ServiceUnavailable", "The service is unavailable"}
)

func invalid(code, format string, args ...any) *Error {
	return &Error{http.StatusBadRequest, code, fmt.Sprintf(format, args...)}
}

func unknown(c Call) *Error { return invalid("InvalidAction", "the fake does not serve %s", c) }

func (e *Error) write(w http.ResponseWriter, c Call) {
	if c.Form != nil {
		w.Header().Set("Content-Type", "text/xml")
		w.WriteHeader(e.Status)
		fmt.Fprintf(w, "<ErrorResponse><Error>%s%s</Error></ErrorResponse>", text("Code", e.Code), text("Message", e.Message))
		return
	}
	w.Header().Set("Content-Type", "application/x-amz-json-1.1")
	w.Header().Set("X-Amzn-Errortype", e.Code)
	w.WriteHeader(e.Status)
	fields := map[string]string{"__type": e.Code, "Message": e.Message}
	if resourceType, ok := strings.CutSuffix(e.Message, " not found."); ok {
		fields["ResourceType"] = resourceType
	}
	fmt.Fprint(w, encode(fields))
}

// answer writes a result, which is XML for the query protocol and otherwise JSON.
func answer(w http.ResponseWriter, c Call, result string, refusal *Error) {
	switch {
	case refusal != nil:
		refusal.write(w, c)
	case c.Form != nil:
		w.Header().Set("Content-Type", "text/xml")
		fmt.Fprint(w, element(c.Action+"Response", element(c.Action+"Result", result)))
	default:
		w.Header().Set("Content-Type", "application/x-amz-json-1.1")
		fmt.Fprint(w, result)
	}
}

func relay(w http.ResponseWriter, recorded *httptest.ResponseRecorder) {
	maps.Copy(w.Header(), recorded.Header())
	w.WriteHeader(recorded.Code)
	_, _ = io.Copy(w, recorded.Body) // fails only when the caller has gone
}

func element(name, inner string) string { return "<" + name + ">" + inner + "</" + name + ">" }

func text(name, value string) string { return element(name, html.EscapeString(value)) }

func encode[T any](value T) string {
	encoded, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	return string(encoded)
}
