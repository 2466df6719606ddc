package respond_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
	"github.com/knockwatch/knockwatch/internal/respond/waf"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/memory"
)

const (
	s, m, h = time.Second, time.Minute, time.Hour

	home, away = "192.0.2.1", "203.0.113.9"
	ownAccount = "111122223333"
)

// rig is the engine and the worker on a clock that the test moves. Its responders
// only record their calls: the adapters have tests of their own.
type rig struct {
	t      *testing.T
	engine *engine.Engine
	*respond.Worker
	settings settings
	blocks   *block.List
	locks    *lock.Locks

	mu      sync.Mutex
	now     time.Time
	events  int
	calls   []string
	errors  map[string]error // by the first word of a call
	during  map[string]func()
	notices []notice.Notice
	denial  iam.Denial
	synced  []netip.Prefix
	room    int
}

// settings are what a process of the rig is started with.
type settings struct {
	MaxAge      time.Duration
	IAM         iam.Config
	Block       block.Config
	WAF         waf.Config
	Allow       login.Networks
	Webhook     notice.Channel
	NoDirectory bool
	Rules       detect.Rules
	// Firewalls and Providers are added to WAF and IAM.
	Firewalls []block.Firewall
	Providers []lock.Provider
}

func newRig(t *testing.T, tune func(*settings)) *rig {
	r := &rig{t: t, now: time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC), errors: map[string]error{}, during: map[string]func(){}, room: 1000}
	r.Worker = &respond.Worker{Queue: &respond.Queue{DB: store.New(memory.New(), r.clock)}}
	r.settings = settings{
		MaxAge: h, IAM: iam.DefaultConfig(), Block: block.DefaultConfig(), WAF: waf.DefaultConfig(), Rules: detect.Builtin(),
		Allow:   login.Networks{netip.MustParsePrefix("198.51.100.0/25")},
		Webhook: notice.Channel{Name: "webhook", On: true, MinSeverity: incident.Critical, Sender: fakes{r}, ForPrograms: true},
	}
	r.settings.IAM.Mode = respond.Enforce
	r.restart(tune)
	return r
}

// restart replaces the process with one that has changed settings and the same store.
func (r *rig) restart(tune func(*settings)) {
	c, db, fake := &r.settings, r.DB, fakes{r}
	if tune != nil {
		tune(c)
	}
	log := slog.New(slog.DiscardHandler)
	proxies := login.Networks{netip.MustParsePrefix("198.51.100.128/25")}
	url := func(id string) string { return id }
	q := &respond.Queue{DB: db, MaxAge: c.MaxAge}

	firewall := &waf.Firewall{Config: c.WAF, DB: db, API: func() waf.API { return fake }}
	r.blocks = &block.List{Config: c.Block, Queue: q, Allow: c.Allow, Proxies: proxies, Log: log}
	r.blocks.Firewalls = append([]block.Firewall{firewall}, c.Firewalls...)
	provider := &iam.Provider{Config: c.IAM, Allow: c.Allow, API: func(string) iam.API { return fake }}
	r.locks = &lock.Locks{Queue: q, Providers: append([]lock.Provider{provider}, c.Providers...), KnownFor: 720 * h, IncidentURL: url}
	owners := &notice.OwnerMail{Queue: q, Mailer: fake, Letters: notice.Letters{incident.Mail: notice.FailureWarning}}
	if !c.NoDirectory {
		owners.Directory = fake
	}
	notices := &notice.Notices{Queue: q, Fold: 30 * s, Advice: c.Rules.Advice, Channels: []notice.Channel{c.Webhook}}
	others := []respond.Responder{provider.Tasks(r.locks), owners.Responder()}
	q.Responders = slices.Concat(r.locks.Responders(), r.blocks.Responders(), others, notices.Responders())

	r.Worker = &respond.Worker{Queue: q, Log: log}
	r.engine = engine.New(&engine.Parts{
		DB: db, Detector: detect.New(c.Rules, c.Allow, proxies), Responses: q, Blocks: r.blocks, Cases: &casestore.Store{DB: db},
		Gate:   &risk.Gate{Config: risk.DefaultConfig()},
		Enrich: func(*login.Event) {}, Retention: 1000 * h, IncidentURL: url,
	})
}

func (r *rig) clock() time.Time {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.now
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// sleep moves the clock with no worker running.
func (r *rig) sleep(d time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.now = r.now.Add(d)
}

// work moves the clock, does what is due, and returns the calls made since it last returned.
func (r *rig) work(after time.Duration) string {
	r.t.Helper()
	r.sleep(after)
	r.must(r.Drain(r.t.Context()))
	calls := r.calls
	r.calls = nil
	return strings.Join(calls, ", ")
}

func (r *rig) expect(after time.Duration, calls string) {
	r.t.Helper()
	if got := r.work(after); got != calls {
		r.t.Fatalf("calls = %q, want %q", got, calls)
	}
}

type option = func(*login.Event)

// fail sends n console failures, a second apart.
func (r *rig) fail(n int, user string, options ...option) {
	r.t.Helper()
	for range n {
		r.sleep(s)
		r.events++
		e := login.Event{
			ID: fmt.Sprint(r.events), Time: r.clock(), Kind: login.Console, Outcome: login.Failure, IP: netip.MustParseAddr("198.51.100.1"),
			Principal: login.Principal{Type: login.IAMUser, App: "aws", Account: ownAccount, User: user},
		}
		for _, apply := range options {
			apply(&e)
		}
		_, err := r.engine.Ingest(r.t.Context(), []login.Event{e}, nil)
		r.must(err)
	}
}

func from(ip string) option         { return func(e *login.Event) { e.IP = netip.MustParseAddr(ip) } }
func ago(d time.Duration) option    { return func(e *login.Event) { e.Time = e.Time.Add(-d) } }
func succeeds(e *login.Event)       { e.Outcome = login.Success }
func identityCenter(e *login.Event) { e.Kind, e.Type = login.IdentityCenter, login.SSOUser }

func (r *rig) change(fn func(*store.Tx) error) error { return r.DB.Update(r.t.Context(), fn) }

// actions returns the actions of a rule's incidents, oldest first, except notices.
func (r *rig) actions(rule string) (lines []string) {
	incidents, err := r.DB.Incidents(r.t.Context(), store.IncidentQuery{Rule: rule, Page: store.Page{Limit: 1000}})
	r.must(err)
	for _, inc := range slices.Backward(incidents) {
		for _, a := range inc.Actions {
			if a.Kind != incident.Notify {
				lines = append(lines, fmt.Sprintf("%s %s: %s: %s", a.Kind, a.State, a.Detail, a.Reason))
			}
		}
	}
	return lines
}

// shows checks a rule's actions against texts in which * matches anything.
func (r *rig) shows(rule string, want ...string) {
	r.t.Helper()
	got := r.actions(rule)
	if !slices.EqualFunc(got, want, func(line, pattern string) bool { return iam.Globs{pattern + "*"}.Match(line) }) {
		r.t.Fatalf("actions:\n  %s\nwant:\n  %s", strings.Join(got, "\n  "), strings.Join(want, "\n  "))
	}
}

func (r *rig) problems() (problems []string) {
	for _, n := range r.notices {
		for _, item := range n.Items {
			if item.Problem != "" {
				problems = append(problems, item.Problem)
			}
		}
	}
	return problems
}

type fakes struct{ r *rig }

func (f fakes) call(words ...string) error {
	if during := f.r.during[words[0]]; during != nil {
		during()
	}
	f.r.mu.Lock()
	defer f.r.mu.Unlock()
	f.r.calls = append(f.r.calls, strings.Join(words, " "))
	return f.r.errors[words[0]]
}

type user = iam.User

func (f fakes) Verify(context.Context, user) error { return f.r.errors["verify"] }

func (f fakes) Deny(_ context.Context, u user, d iam.Denial) (int, error) {
	f.r.mu.Lock()
	f.r.denial = d
	f.r.mu.Unlock()
	return len(d.Spare), f.call("deny", u.Name)
}

func (f fakes) Undeny(_ context.Context, u user) error { return f.call("undeny", u.Name) }

func (f fakes) ActiveKeys(context.Context, user) ([]string, error) {
	return []string{"k1", "k2"}, f.call("keys")
}

func (f fakes) DisableKeys(_ context.Context, _ user, ids []string) error {
	return f.call(append([]string{"disable"}, ids...)...)
}

func (f fakes) EnableKeys(_ context.Context, _ user, ids []string) error {
	return f.call(append([]string{"enable"}, ids...)...)
}

func (f fakes) RevokeSessions(_ context.Context, u user, _, _ time.Time) error {
	return f.call("revoke", u.Name)
}

func (f fakes) ClearRevocation(_ context.Context, u user) error { return f.call("clear", u.Name) }

func (f fakes) DeleteLoginProfile(_ context.Context, u user) error {
	return f.call("password", u.Name)
}

func (f fakes) Email(_ context.Context, who login.Principal) (string, error) {
	return who.User + "@example.com", f.r.errors["email"]
}

func (f fakes) SendLetter(_ context.Context, _, to string, _ notice.Letter) error {
	return f.call("mail", to)
}

func (f fakes) Notify(_ context.Context, n notice.Notice) error {
	f.r.notices = append(f.r.notices, n)
	return f.r.errors["notify"]
}

func (f fakes) Check(context.Context) []respond.CheckResult { return nil }

func (f fakes) Sync(ctx context.Context, want []netip.Prefix, claims waf.Claims) ([]netip.Prefix, error) {
	if err := f.call("sync"); err != nil {
		return want, err
	}
	const set = "v4/id"
	if err := claims.Release(ctx, set, f.r.synced); err != nil {
		return nil, err
	}
	f.r.synced = want[:min(len(want), f.r.room)]
	return want[len(f.r.synced):], claims.Claim(ctx, set, f.r.synced)
}
