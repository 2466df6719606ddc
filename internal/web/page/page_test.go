package page_test

import (
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"github.com/knockwatch/knockwatch/internal/enrich"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
	"github.com/knockwatch/knockwatch/internal/web/page"
)

func site(t *testing.T, script string) *http.ServeMux {
	t.Helper()
	set, err := page.New(page.Options{
		Prefix: "/assets/", Log: slog.New(slog.DiscardHandler), Credits: []enrich.Credit{{Text: "Places by Example", URL: "https://example.com"}},
		Files: fstest.MapFS{
			"assets/own.js": {Data: []byte(script)},
			"templates/hello.html": {Data: []byte(`{{define "title"}}Hello{{end}}
				{{define "head"}}<script src="{{asset "own.js"}}"></script>{{end}}
				{{define "main"}}<h1>{{.Name}}</h1>{{when .At}}<a class="button primary" href="/broken">Go</a>
				<p><span class="badge good">a</span><span class="badge warn">b</span><span class="badge bad">c</span>
				<span class="badge info">d</span><span class="badge plain">e</span></p>{{template "footer"}}{{end}}`)},
			"templates/broken.html": {Data: []byte(`{{define "title"}}Half{{end}}{{define "main"}}{{icon "none"}}{{end}}`)},
		},
	})
	if err != nil {
		t.Fatal(err)
	}
	mux := http.NewServeMux()
	set.Register(mux)
	mux.HandleFunc("GET /{page}", func(w http.ResponseWriter, r *http.Request) {
		set.Render(w, http.StatusOK, r.PathValue("page"), struct {
			Name string
			At   time.Time
		}{"<b>alice</b>", time.Date(2020, 1, 5, 20, 0, 0, 0, time.UTC)})
	})
	return mux
}

func get(h http.Handler, path string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, path, nil))
	return w
}

func TestAnAssetIsKeptUntilItChanges(t *testing.T) {
	link := regexp.MustCompile(`/assets/own\.js[^"]*`)
	old, updated := site(t, "1"), site(t, "2")
	url := link.FindString(get(old, "/hello").Body.String())
	if w := get(old, url); w.Body.String() != "1" || !strings.Contains(w.Header().Get("Cache-Control"), "immutable") {
		t.Errorf("%s returns %q with %v", url, w.Body, w.Header())
	}
	if url == link.FindString(get(updated, "/hello").Body.String()) {
		t.Error("a changed asset kept its address")
	}
	if got := get(updated, url).Header().Get("Cache-Control"); got != "no-store" {
		t.Errorf("another version's asset has Cache-Control %q", got)
	}
}

func TestAFaultyPageSendsNoPartOfItself(t *testing.T) {
	for _, path := range []string{"/broken", "/missing"} {
		if w := get(site(t, ""), path); w.Code != http.StatusInternalServerError || strings.Contains(w.Body.String(), "<") {
			t.Errorf("%s: %d %s", path, w.Code, w.Body)
		}
	}
}

func TestFormats(t *testing.T) {
	for _, c := range [][2]string{
		{page.Number(999), "999"}, {page.Number(int64(-123456)), "-123,456"}, {page.Number(1234567), "1,234,567"},
		{page.Country("KR"), "South Korea"}, {page.Country("ZZ"), "ZZ"}, {page.Country(""), ""},
		{page.Device(login.Agent{Browser: "safari", Version: "17", System: "ios"}), "Safari 17 on iOS"},
		{page.Device(login.Agent{Browser: "other", Version: "other", System: "linux"}), "Linux"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}

func TestInABrowser(t *testing.T) {
	server := httptest.NewServer(site(t, ""))
	defer server.Close()
	tab := browser.Open(t)
	tab.Zone("Asia/Seoul")
	tab.Go(server.URL + "/hello")
	for _, want := range []string{"<b>alice</b>", "Jan 6, 2020, 05:00:00", "Asia/Seoul", "Places by Example"} {
		if got := tab.Text("main"); !strings.Contains(got, want) {
			t.Errorf("no %q in %q", want, got)
		}
	}
	tab.Review("hello")
	tab.Run(`document.body.append(Object.assign(document.createElement("script"), {text: "window.ran = true"}))`)
	if browser.Eval[bool](tab, `"ran" in window`) || len(tab.Problems()) != 1 {
		t.Error("an inline script was not refused and reported")
	}
	tab.Run(`document.querySelector("main").append(document.createElement("input"))`)
	if len(tab.Violations()) == 0 {
		t.Error("axe-core passed a field with no label")
	}
}
