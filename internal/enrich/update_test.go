package enrich

import (
	"bytes"
	"compress/gzip"
	"errors"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

const (
	cityNow  = "/free/dbip-city-lite-2026-01.mmdb.gz"
	cityLast = "/free/dbip-city-lite-2025-12.mmdb.gz"
	asnNow   = "/free/dbip-asn-lite-2026-01.mmdb.gz"
	asnLast  = "/free/dbip-asn-lite-2025-12.mmdb.gz"
)

func gzipped(t *testing.T, data []byte) []byte {
	t.Helper()
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	_, err := w.Write(data)
	if err = errors.Join(err, w.Close()); err != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

// update runs against a loopback server with those files; a nil one is a server error.
func update(t *testing.T, dir string, files map[string][]byte) ([]string, error) {
	t.Helper()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch data, found := files[r.URL.Path]; {
		case !found:
			http.NotFound(w, r)
		case data == nil:
			w.WriteHeader(http.StatusBadGateway)
		default:
			_, _ = w.Write(data)
		}
	}))
	defer server.Close()
	return Update(t.Context(), Config{Dir: dir, UpdateURL: server.URL + "/free/"}, time.Date(2026, 1, 31, 9, 0, 0, 0, time.UTC), server.Client())
}

func TestUpdate(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "geo")
	city := func(name string) []byte { return gzipped(t, mmdb(t, "DBIP-City-Lite", nestedCity("KR", name))) }
	asn := gzipped(t, mmdb(t, "DBIP-ASN-Lite", exampleASN))
	written, err := update(t, dir, map[string][]byte{cityNow: city("Seoul"), cityLast: city("Busan"), asnLast: asn})
	want := []string{filepath.Join(dir, "dbip-city-lite.mmdb"), filepath.Join(dir, "dbip-asn-lite.mmdb")}
	if err != nil || !slices.Equal(written, want) {
		t.Fatalf("wrote %v, %v", written, err)
	}
	running := open(t, Config{Dir: dir})
	if got := running.Credits(); !slices.Equal(got, []Credit{dbipCredit, ipfireCredit}) {
		t.Errorf("credits are %v", got)
	}
	check := func(en *Enricher, city string) {
		t.Helper()
		if got := describe(placeOf(en, "203.0.113.9", login.Place{})); got != city+", KR|37.566,126.978|64500 Example Net|false" {
			t.Errorf("got %s, want %s", got, city)
		}
	}

	for cause, body := range map[string][]byte{
		"HTTP 502": nil, "not a gzip file": []byte("<html>please sign in</html>"), "unexpected EOF": city("Busan")[:100],
		"not an mmdb database": gzipped(t, []byte("hello")), "has no city data": asn,
	} {
		written, err := update(t, dir, map[string][]byte{cityNow: body, cityLast: city("Busan"), asnNow: asn})
		if err == nil || !strings.Contains(err.Error(), cause) || !slices.Equal(written, want[1:]) {
			t.Errorf("wrote %v, %v; want only the ASN file and %q", written, err, cause)
		}
		check(open(t, Config{Dir: dir}), "Seoul")
	}
	if _, err := update(t, dir, nil); err == nil || !strings.Contains(err.Error(), "2026-01") || !strings.Contains(err.Error(), "2025-12") {
		t.Errorf("with neither month out: %v", err)
	}
	if left, _ := os.ReadDir(dir); len(left) != 2 {
		t.Errorf("the folder holds %v", left)
	}

	if _, err := update(t, dir, map[string][]byte{cityNow: city("Daegu"), asnNow: asn}); err != nil {
		t.Fatal(err)
	}
	check(open(t, Config{Dir: dir}), "Daegu")
	check(running, "Seoul")
}

func TestUpdateNamesTheBadSetting(t *testing.T) {
	if _, err := Update(t.Context(), Config{Dir: t.TempDir(), UpdateURL: "free"}, time.Time{}, nil); err == nil || !strings.HasPrefix(err.Error(), "geo.update_url") {
		t.Errorf("got %v", err)
	}
	if _, err := update(t, write(t, "file", nil), nil); err == nil || !strings.HasPrefix(err.Error(), "geo.dir") {
		t.Errorf("got %v", err)
	}
}
