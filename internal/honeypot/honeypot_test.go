package honeypot

import (
	"net/url"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

const shop = "https://shop.example.com"

var (
	owner  = Browser{App: "shop", Device: "laptop"}
	markup = regexp.MustCompile(`name="proof" value="(.+?)".*? name="(.+?)".*? name="(.+?)" value="(.+?)"`)
)

type fixture struct {
	Honeypot
	t   *testing.T
	now time.Time
}

func newFixture(t *testing.T) *fixture {
	r := &fixture{t: t, now: time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)}
	r.Honeypot = Honeypot{DB: store.New(memory.New(), func() time.Time { return r.now }), Key: []byte("key")}
	return r
}

// form is one load of the markup.
type form struct{ token, decoy, trap, bait string }

func (r *fixture) load(origin string) form {
	m := markup.FindStringSubmatch(string(r.Issue(owner, origin).Markup))
	return form{m[1], m[2], m[3], m[4]}
}

// ran returns the fields as the script leaves them, with further names and values.
func (f form) ran(state, origin string, pairs ...string) url.Values {
	body := f.token + "~" + state + "~" + origin
	return fields(append(pairs, Field, body+"~"+digest(body))...)
}

func fields(pairs ...string) url.Values {
	values := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		values.Add(pairs[i], pairs[i+1])
	}
	return values
}

func (r *fixture) want(what string, b Browser, sent url.Values, want risk.Proof) {
	r.t.Helper()
	if got, err := r.Check(r.t.Context(), b, sent); got != want || err != nil {
		r.t.Errorf("%s: %v, %v; want %v", what, got, err, want)
	}
}

func TestCheckEvaluatesTheForm(t *testing.T) {
	r := newFixture(t)
	for _, c := range []struct {
		name string
		send func(form) url.Values
		want risk.Proof
	}{
		{"untouched", func(f form) url.Values { return f.ran("p", shop, f.decoy, "") }, risk.Passed},
		{"nothing", func(form) url.Values { return nil }, risk.Unproven},
		{"no script", func(f form) url.Values { return fields(Field, f.token) }, risk.Unproven},
		{"wrong digest", func(f form) url.Values { return fields(Field, f.token+"~p~"+shop+"~0") }, risk.Unproven},
		{"doubted by the script", func(f form) url.Values { return f.ran("u", shop) }, risk.Unproven},
		{"decoy filled", func(f form) url.Values { return f.ran("p", shop, f.decoy, "ada") }, risk.Unproven},
		{"trap filled with another text", func(f form) url.Values { return fields(Field, f.token, f.trap, "ada") }, risk.Unproven},
		{"passed on another site", func(f form) url.Values { return f.ran("p", "https://other.example") }, risk.Unproven},
		{"triggered on another site", func(f form) url.Values { return f.ran("t", "https://other.example", f.trap, f.bait) }, risk.Unproven},
		{"sprung", func(f form) url.Values { return f.ran("t", shop) }, risk.Trapped},
		{"value submitted", func(f form) url.Values { return f.ran("p", shop, f.trap, f.bait) }, risk.Trapped},
		{"value submitted with no script", func(f form) url.Values { return fields(Field, f.token, f.trap, f.bait) }, risk.Trapped},
	} {
		r.want(c.name, owner, c.send(r.load(shop)), c.want)
	}
	r.want("no origin was named", owner, r.load("").ran("p", "http://localhost"), risk.Passed)
}

func TestOnlyItsOwnBrowserCanUseAProof(t *testing.T) {
	r := newFixture(t)
	f := r.load(shop)
	for _, state := range []string{"p", "t"} {
		for _, other := range []Browser{{"shop", "phone"}, {"blog", "laptop"}, {"shop", ""}} {
			r.want(state+" from "+other.App+"/"+other.Device, other, f.ran(state, shop), risk.Unproven)
		}
	}
	for i := range f.token {
		changed := f
		changed.token = f.token[:i] + "!" + f.token[i+1:]
		r.want(changed.token, owner, changed.ran("p", shop), risk.Unproven)
	}
	stranger := newFixture(t)
	stranger.Key = []byte("another key")
	stranger.want("under another key", owner, f.ran("p", shop), risk.Unproven)
	r.want("none of that used it up", owner, f.ran("p", shop), risk.Passed)
}

func TestAProofIsShortLived(t *testing.T) {
	r := newFixture(t)
	early, late := r.load(shop), r.load(shop)
	r.now = r.now.Add(Life - time.Second)
	r.want("just in time", owner, early.ran("p", shop), risk.Passed)
	r.now = r.now.Add(time.Second)
	r.want("too late", owner, late.ran("p", shop), risk.Unproven)
	r.want("sprung too late", owner, late.ran("t", shop), risk.Unproven)
}

func TestAProofPassesOnce(t *testing.T) {
	r := newFixture(t)
	f := r.load(shop)
	var passed atomic.Int32
	var all sync.WaitGroup
	for range 20 {
		all.Go(func() {
			if proof, _ := r.Check(t.Context(), owner, f.ran("p", shop)); proof == risk.Passed {
				passed.Add(1)
			}
		})
	}
	all.Wait()
	if passed.Load() != 1 {
		t.Errorf("it passed %d times", passed.Load())
	}
	r.want("sprung after its use", owner, f.ran("t", shop), risk.Trapped)
	r.want("clean after being sprung", owner, f.ran("p", shop), risk.Trapped)
}

func TestNamesDifferOnEveryLoad(t *testing.T) {
	r := newFixture(t)
	seen := map[string]bool{}
	for range 100 {
		f := r.load(shop)
		for _, name := range []string{f.token, f.decoy, f.trap, f.bait} {
			if seen[name] || strings.ContainsAny(name, `<>&"' ~`) {
				t.Fatalf("%q is repeated, or needs escaping", name)
			}
			seen[name] = true
		}
	}
}

func TestOrigin(t *testing.T) {
	for address, want := range map[string]string{
		"HTTPS://Shop.Example.com:443/login?x": shop, "http://shop.example.com:80": "http://shop.example.com",
		"https://shop.example.com:80": shop + ":80", "http://[::1]:3000/": "http://[::1]:3000", "https://ada@shop.example.com": shop,
		"shop.example.com": "", "null": "", "": "", "javascript://shop.example.com": "", "https://": "", "//shop.example.com": "",
	} {
		if got := Origin(address); got != want {
			t.Errorf("Origin(%q) = %q, want %q", address, got, want)
		}
	}
}
