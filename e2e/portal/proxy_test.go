package portal_test

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"

	"github.com/knockwatch/knockwatch/internal/testenv"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
)

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

// shipped returns a file of deploy/proxy with a test's names and ports.
func shipped(t *testing.T, name string, pairs ...string) string {
	t.Helper()
	text, err := os.ReadFile(testenv.Root(t, "deploy/proxy/"+name))
	if err != nil {
		t.Fatal(err)
	}
	return strings.NewReplacer(pairs...).Replace(string(text))
}

// certificate writes httptest's certificate, which Chromium is told to accept.
func certificate(t *testing.T, dir string) {
	t.Helper()
	server := httptest.NewTLSServer(nil)
	defer server.Close()
	key, err := x509.MarshalPKCS8PrivateKey(server.TLS.Certificates[0].PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	write(t, dir+"/site.crt", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})))
	write(t, dir+"/site.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
}

// background runs a program until the test ends, and returns what it has printed so far.
func background(t *testing.T, cmd *exec.Cmd) (output func() string) {
	t.Helper()
	log, err := os.Create(filepath.Join(t.TempDir(), "log"))
	if err != nil {
		t.Fatal(err)
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	output = func() string {
		text, _ := os.ReadFile(log.Name())
		return string(text)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM) // fails only when it has ended already
		_ = cmd.Wait()
		if t.Failed() {
			t.Logf("%s printed:\n%s", cmd.Path, output())
		}
	})
	return output
}

// proxy starts a proxy whose files are in dir. names are what to replace in the shipped file.
type proxy func(t *testing.T, dir, port string, names ...string) *exec.Cmd

func nginx(t *testing.T, dir, port string, names ...string) *exec.Cmd {
	conf := "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\nhttp { access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		conf += kind + "_temp_path " + kind + ";\n"
	}
	conf += shipped(t, "nginx.conf", append(names, "/etc/ssl/example.com", dir+"/site", "listen 443", "listen 127.0.0.1:"+port, "example.com", "shop.localhost")...)
	write(t, dir+"/nginx.conf", conf+"}")
	return exec.Command(testenv.Program(t, "install it, as with: apt-get install nginx", "nginx"), "-p", dir, "-e", "stderr", "-c", dir+"/nginx.conf")
}

func caddy(t *testing.T, dir, port string, names ...string) *exec.Cmd {
	site := "shop.localhost:" + port + " {\nbind 127.0.0.1\ntls " + dir + "/site.crt " + dir + "/site.key"
	write(t, dir+"/Caddyfile", "{\nadmin off\nauto_https off\nocsp_stapling off\n}\n"+shipped(t, "Caddyfile", append(names, "example.com {", site)...))
	cmd := exec.Command(testenv.Program(t, "install it, as with: apt-get install caddy", "caddy"), "run", "--config", dir+"/Caddyfile")
	cmd.Env = []string{"HOME=" + dir}
	return cmd
}

// startBehind starts a server, and a proxy with the shipped configuration in front
// of it and of the application. It returns the proxy's port.
func startBehind(t *testing.T, proxy proxy, application *httptest.Server, env ...string) (s *site, port string) {
	t.Helper()
	reserved := httptest.NewServer(nil)
	address := reserved.Listener.Addr().String()
	_, port, _ = net.SplitHostPort(address)
	dir := t.TempDir()
	certificate(t, dir)
	write(t, dir+"/knockwatch.yaml", shipped(t, "knockwatch.yaml", ".example.com", ".shop.localhost:"+port, "example.com", "shop.localhost"))
	s = start(t, append(env, "KNOCKWATCH_CONFIG="+dir+"/knockwatch.yaml")...)
	reserved.Close()
	addresses := []string{"127.0.0.1:8470", strings.TrimPrefix(s.URL, "http://"), "127.0.0.1:3000", application.Listener.Addr().String()}
	background(t, proxy(t, dir, port, addresses...))
	binary.Eventually(t, "the proxy listens", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return s, port
}

func TestBehindNginx(t *testing.T) { behind(t, nginx) }
func TestBehindCaddy(t *testing.T) { behind(t, caddy) }

func behind(t *testing.T, proxy proxy) {
	var reached atomic.Int64
	application := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reached.Add(1)
		fmt.Fprintf(w, "<!doctype html><h1>%s as %s%s</h1><main>%s</main>",
			r.Header.Values("Remote-User"), r.Header.Values("Remote-Role"), r.Header.Get("Remote_User"), r.Header.Get("Cookie"))
	}))
	defer application.Close()
	s, port := startBehind(t, proxy, application)
	invitation := s.user("invite", email)

	tab := browser.Open(t, chromedp.IgnoreCertErrors)
	browser.Call(tab, network.SetExtraHTTPHeaders, network.SetExtraHTTPHeadersParams{Headers: network.Headers{
		"X-Forwarded-For": abroad, "X-Real-IP": abroad, "Remote-User": "boss@example.com", "Remote_User": "boss", "Remote-Role": "admin",
	}})
	tab.Go(invitation)
	fill(tab, "#password", password)
	tab.Submit("nav button")

	wanted := "https://app.shop.localhost:" + port + "/orders/a%20b?sort=new&q=x%26y"
	tab.Go(wanted)
	wantHeading(t, tab, "Sign in")
	if reached.Load() != 0 {
		t.Fatal("the application was reached before signing in")
	}
	fill(tab, "#email", email, "#password", "a wrong guess")
	tab.WaitText("to continue to app.shop.localhost")
	fill(tab, "#password", password)
	wantHeading(t, tab, "["+email+"] as [user]")
	if got, e := tab.URL(), s.latest(); got != wanted || e.IP.String() != "127.0.0.1" || e.Score != 0 {
		t.Errorf("landed on %s from %s with %+v", got, e.IP, e.Decision)
	}
	tab.Run(`document.cookie = "cart=3"`)
	tab.Go(wanted)
	if strings.Trim(tab.Text("main"), "; ") != "cart=3" {
		t.Errorf("the application gets the cookies %q", tab.Text("main"))
	}

	tab.Go("https://login.shop.localhost:" + port + "/auth/logout")
	fill(tab)
	tab.Go(wanted)
	wantHeading(t, tab, "Sign in")
	tab.Go(wanted + strings.Repeat("a", 4000))
	tab.WaitText("open the link again")
	tab.Screenshot("login-long-link")
}
