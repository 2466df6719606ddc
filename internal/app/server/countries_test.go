package server_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/token"
)

// The store was made by the last release whose built-in data put AWS's Frankfurt
// region (3.120.0.0/14) in the US. From 3.120.0.1, alice signed in on 1 November 2026
// and bob on 19 December. carol signed in on 19 December from 8.8.8.8, in the US.
func TestCorrectedCountriesAreNotNew(t *testing.T) {
	packed := must(os.ReadFile("testdata/old-countries/store.db.gz"))
	path := filepath.Join(t.TempDir(), "k.db")
	must(0, os.WriteFile(path, must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(packed))))), 0o600))
	s := serve(t, path, time.Date(2026, time.December, 21, 9, 0, 0, 0, time.UTC))
	defer s.stop()
	var err error
	s.token, _, err = token.Create(t.Context(), s.DB, "test", []token.Scope{token.Ingest, token.Admin}, "")
	if err != nil {
		t.Fatal(err)
	}

	for _, signIn := range [][2]string{
		{"alice", "3.120.0.1"},  // the same address, after new_ip has forgotten it
		{"bob", "3.121.0.1"},    // another address in the same country
		{"carol", "3.120.0.1"},  // she has never been there
		{"bob", "168.126.63.1"}, // nor he here
		{"bob", "3.122.0.1"},
	} {
		s.call("POST", "/v1/events", fmt.Sprintf(`{"user": %q, "ip": %q, "outcome": "success"}`, signIn[0], signIn[1]))
	}
	var got []string
	for _, inc := range s.call("GET", "/v1/incidents?rule=new_country", "").Get("incidents").Array() {
		got = append(got, inc.Get("resource").Str+": "+inc.Get("summary").Str)
	}
	slices.Sort(got)
	const summary = ": Signed in from a country that is new to this account: "
	if want := []string{"web/bob" + summary + "KR.", "web/carol" + summary + "DE."}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
