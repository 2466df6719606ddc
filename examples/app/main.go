// App is a shop with its own accounts and its own login form, guarded by
// Knockwatch's gate. gate.go holds the four calls, and [shop.logIn] shows their
// order. It has one account, keeps everything in memory, and prints its mail.
//
//	KNOCKWATCH_TOKEN=$(knockwatch token create shop --scope ingest) go run ./examples/app
package main

import (
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	_ "embed"
	"flag"
	"fmt"
	"html/template"
	"log"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"
)

//go:embed pages.html
var pagesHTML string

var pages = template.Must(template.New("").Parse(pagesHTML))

// ticket is what a random token stands for: a session, a login that waits for its
// code, or a mailed link.
type ticket struct {
	user, code string
	decision   decision
	expires    time.Time
}

type shop struct {
	gate      gate
	origin    string
	passwords map[string][]byte
	tickets   sync.Map // by kind and token
}

func main() {
	listen := flag.String("listen", "127.0.0.1:3000", "where to answer")
	address := flag.String("knockwatch", "http://127.0.0.1:8470", "where Knockwatch answers")
	flag.Parse()
	listener, err := net.Listen("tcp", *listen)
	if err != nil {
		log.Fatal(err)
	}
	password := strings.ToLower(rand.Text()[:12])
	s := &shop{
		gate: gate{*address, os.Getenv("KNOCKWATCH_TOKEN"), "shop"}, origin: "http://" + listener.Addr().String(),
		passwords: map[string][]byte{"demo": hash("demo", password)},
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", s.home)
	mux.HandleFunc("POST /login", s.logIn)
	mux.HandleFunc("POST /code", s.checkCode)
	mux.HandleFunc("POST /unlock", s.mailLink)
	mux.HandleFunc("GET /admit", func(w http.ResponseWriter, _ *http.Request) { render(w, "admit", nil) })
	mux.HandleFunc("POST /admit", s.admit)
	fmt.Printf("The shop is at %s/ for the user demo with the password %s\n", s.origin, password)
	// Another site's form must not reach the gate: its failures would be charged to the visitor.
	handler := http.NewCrossOriginProtection().Handler(mux)
	server := http.Server{Handler: http.MaxBytesHandler(handler, 32<<10), ReadHeaderTimeout: 10 * time.Second}
	log.Fatal(server.Serve(listener))
}

var salt = rand.Text()

func hash(user, password string) []byte {
	key, _ := pbkdf2.Key(sha256.New, password, []byte(salt+user), 600_000, 32) // fails only for a bad length
	return key
}

func render(w http.ResponseWriter, name string, data any) {
	w.Header().Set("Cache-Control", "no-store")
	if err := pages.ExecuteTemplate(w, name, data); err != nil {
		log.Print(err)
	}
}

func cookie(r *http.Request, name string) string {
	if c, err := r.Cookie(name); err == nil {
		return c.Value
	}
	return ""
}

func setCookie(w http.ResponseWriter, name, value string) {
	http.SetCookie(w, &http.Cookie{Name: name, Value: value, Path: "/", MaxAge: 400 * 86400, HttpOnly: true, SameSite: http.SameSiteLaxMode})
}

// device returns the browser's random id, which is how the gate knows it again.
func device(w http.ResponseWriter, r *http.Request) string {
	id := cookie(r, "shop_device")
	if id == "" {
		id = rand.Text()
		setCookie(w, "shop_device", id)
	}
	return id
}

func (s *shop) issue(kind string, t ticket, life time.Duration) string {
	token := rand.Text()
	t.expires = time.Now().Add(life)
	s.tickets.Store(kind+token, t)
	return token
}

func valid(stored any, _ bool) (ticket, bool) {
	t, _ := stored.(ticket)
	return t, time.Now().Before(t.expires)
}

func (s *shop) home(w http.ResponseWriter, r *http.Request) {
	if t, ok := valid(s.tickets.Load("session" + cookie(r, "shop_session"))); ok {
		render(w, "home", t.user)
		return
	}
	s.form(w, r, "")
}

func (s *shop) form(w http.ResponseWriter, r *http.Request, message string) {
	c := s.gate.challenge(r.Context(), device(w, r), s.origin)
	policy := "default-src 'none'; frame-ancestors 'none'"
	if c.ScriptHash != "" {
		policy += "; script-src '" + c.ScriptHash + "'"
	}
	w.Header().Set("Content-Security-Policy", policy)
	render(w, "login", fields{"Honeypot": c.HTML, "Message": message})
}

func name(r *http.Request) string { return strings.ToLower(strings.TrimSpace(r.PostFormValue("user"))) }

func (s *shop) logIn(w http.ResponseWriter, r *http.Request) {
	const wrong = "Wrong name or password."
	user := name(r)
	d := s.gate.assess(r, user, device(w, r))
	// Hashing comes first, so that every answer takes as long.
	given, want := hash(user, r.PostFormValue("password")), s.passwords[user]
	switch {
	case d.Action == "deny": // the password is not compared, and the page does not say why
		s.form(w, r, wrong)
	case want == nil:
		s.gate.report(r.Context(), d, fields{"outcome": "unknown_user"})
		s.form(w, r, wrong)
	case subtle.ConstantTimeCompare(given, want) != 1:
		s.gate.report(r.Context(), d, fields{"outcome": "failure"})
		s.form(w, r, wrong)
	case d.Action == "allow":
		s.gate.report(r.Context(), d, fields{"outcome": "success"})
		s.open(w, r, user)
	default:
		s.gate.report(r.Context(), d, fields{"outcome": "success"}) // teaches the gate nothing until the code is right
		code := rand.Text()[:8]
		fmt.Printf("Mail to %s: your code is %s\n", user, code)
		render(w, "code", s.issue("code", ticket{user: user, code: code, decision: d}, 10*time.Minute))
	}
}

// checkCode allows one try for each login.
func (s *shop) checkCode(w http.ResponseWriter, r *http.Request) {
	t, ok := valid(s.tickets.LoadAndDelete("code" + r.PostFormValue("ticket")))
	if !ok || t.code != strings.ToUpper(strings.TrimSpace(r.PostFormValue("code"))) {
		s.gate.report(r.Context(), t.decision, fields{"outcome": "success", "mfa": "failed"})
		s.form(w, r, "Wrong code. Sign in again.")
		return
	}
	s.gate.report(r.Context(), t.decision, fields{"outcome": "success", "mfa": "passed"})
	s.open(w, r, t.user)
}

func (s *shop) open(w http.ResponseWriter, r *http.Request, user string) {
	setCookie(w, "shop_session", s.issue("session", ticket{user: user}, time.Hour))
	http.Redirect(w, r, "/", http.StatusSeeOther)
}

func (s *shop) mailLink(w http.ResponseWriter, r *http.Request) {
	if user := name(r); s.passwords[user] != nil {
		fmt.Printf("Mail to %s: open %s/admit?ticket=%s\n", user, s.origin, s.issue("link", ticket{user: user}, time.Hour))
	}
	s.form(w, r, "If that account exists, a link is on its way.")
}

// admit lets in the browser that opened the link, not the one that asked for it.
func (s *shop) admit(w http.ResponseWriter, r *http.Request) {
	t, ok := valid(s.tickets.LoadAndDelete("link" + r.FormValue("ticket")))
	if !ok || s.gate.admit(r.Context(), t.user, device(w, r)) != nil {
		s.form(w, r, "That link did not work. Ask for another.")
		return
	}
	s.form(w, r, "This browser can sign in now.")
}
