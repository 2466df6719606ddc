// Package page is what all pages share: the layout, the stylesheet, the
// security headers and the formatting of times and numbers. Start at [New].
//
// A page is a file templates/NAME.html that defines "title" and "main". It may
// also define "head", for more assets, and "body", which replaces the centered
// card around "main". Files whose names begin with an underscore are shared by
// all the pages of a [Set].
package page

import (
	"bytes"
	"embed"
	"fmt"
	"html/template"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"path"
	"strings"

	"github.com/knockwatch/knockwatch/internal/enrich"
)

//go:embed templates/*.html assets
var shared embed.FS

// Options describe a [Set].
type Options struct {
	// Files holds templates/*.html and assets/*. Embed them by those patterns:
	// naming the folder leaves out files that begin with an underscore.
	Files fs.FS
	// Prefix is the path under which [Set.Register] serves the assets, the shared
	// ones too, such as "/admin/assets/".
	Prefix  string
	Funcs   template.FuncMap
	Credits []enrich.Credit
	Log     *slog.Logger
}

// Set is a group of pages and their assets.
type Set struct {
	assets *assets
	common *template.Template
	pages  map[string]*template.Template
	log    *slog.Logger
}

// New parses the templates and reads the assets.
func New(o Options) (*Set, error) {
	assets, err := readAssets(o.Prefix, shared, o.Files)
	if err != nil {
		return nil, err
	}
	s := &Set{assets: assets, pages: map[string]*template.Template{}, log: o.Log}
	s.common = template.New("").Funcs(funcs).Funcs(o.Funcs).Funcs(template.FuncMap{
		"asset":   assets.url,
		"credits": func() []enrich.Credit { return o.Credits },
	})
	sources := map[string]fs.FS{}
	for _, files := range []fs.FS{shared, o.Files} {
		names, err := fs.Glob(files, "templates/*.html")
		if err != nil {
			return nil, err
		}
		for _, name := range names {
			if !strings.HasPrefix(path.Base(name), "_") {
				sources[name] = files
			} else if _, err := s.common.ParseFS(files, name); err != nil {
				return nil, err
			}
		}
	}
	for name, files := range sources {
		t, err := s.common.Clone()
		if err == nil {
			_, err = t.ParseFS(files, name)
		}
		if err != nil {
			return nil, err
		}
		s.pages[strings.TrimSuffix(path.Base(name), ".html")] = t
	}
	return s, nil
}

// Register serves the assets.
func (s *Set) Register(mux *http.ServeMux) { mux.Handle("GET "+s.assets.prefix+"{name}", s.assets) }

// Render answers with the page templates/NAME.html, under [Secure]'s headers.
func (s *Set) Render(w http.ResponseWriter, status int, name string, data any) {
	Secure(w)
	var body bytes.Buffer
	err := fmt.Errorf("no template for the page %q", name)
	if t := s.pages[name]; t != nil {
		err = t.ExecuteTemplate(&body, "layout", data)
	}
	if err != nil {
		s.log.Error("cannot render a page", "page", name, "error", err)
		http.Error(w, "This page could not be shown. The server's log says why.", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w) // fails only when the client has gone
}

// Fragment writes a template that one of the underscore files defines.
func (s *Set) Fragment(w io.Writer, name string, data any) error {
	return s.common.ExecuteTemplate(w, name, data)
}

// Policy is the content security policy: nothing inline and no other origin.
// Browsers apply form-action to the redirects after a form too, so a page whose
// form may lead elsewhere appends that origin.
const Policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; " +
	"base-uri 'none'; frame-ancestors 'none'; form-action 'self'"

// Secure sets each security header that is not set yet.
func Secure(w http.ResponseWriter) {
	for _, header := range [][2]string{
		{"Content-Security-Policy", Policy},
		{"Cache-Control", "no-store"},
		{"Cross-Origin-Opener-Policy", "same-origin"},
		{"Cross-Origin-Resource-Policy", "same-origin"},
		{"Referrer-Policy", "same-origin"}, // under no-referrer, forms would send "Origin: null"
		{"X-Content-Type-Options", "nosniff"},
		{"X-Frame-Options", "DENY"},
	} {
		if w.Header().Get(header[0]) == "" {
			w.Header().Set(header[0], header[1])
		}
	}
}
