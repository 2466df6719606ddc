// Package browser drives the installed Chromium for tests. Start at [Open]. A
// test fails when one of its pages throws, logs an error or breaks the content
// security policy.
package browser

import (
	"context"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/knockwatch/knockwatch/internal/testenv"
)

// stepTimeout ends a step that would hang, and is far more than a slow machine needs.
const stepTimeout = 2 * time.Minute

// Tab is one tab. Its methods end the test when they fail.
type Tab struct {
	// Context runs chromedp's own actions in the tab.
	Context context.Context

	tb       testing.TB
	mu       sync.Mutex
	problems []string
}

// Open starts Chromium, which reaches nothing but loopback and ends with the test.
func Open(tb testing.TB, options ...chromedp.ExecAllocatorOption) *Tab {
	tb.Helper()
	path := testenv.Program(tb, "install Chromium, as with: apt-get install chromium", "chromium", "chromium-browser", "google-chrome")
	options = slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(path), chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost, EXCLUDE *.localhost"),
		chromedp.Flag("lang", "en-US"), chromedp.Flag("hide-scrollbars", true),
	}, options)
	ctx, cancel := chromedp.NewExecAllocator(context.Background(), options...)
	tb.Cleanup(cancel)
	t := newTab(ctx, tb)
	tb.Cleanup(func() { // a Chromium that is killed leaves a folder behind
		closing, cancel := context.WithTimeout(t.Context, stepTimeout)
		defer cancel()
		_ = chromedp.Cancel(closing)
	})
	return t
}

// Stranger opens a tab of the same Chromium that shares no cookies with t.
func (t *Tab) Stranger() *Tab {
	t.tb.Helper()
	return newTab(t.Context, t.tb, chromedp.WithNewBrowserContext(), chromedp.WithNewWindow(true))
}

// Sibling opens a tab that shares t's cookies.
func (t *Tab) Sibling() *Tab {
	t.tb.Helper()
	return newTab(t.Context, t.tb, chromedp.WithNewWindow(true))
}

func newTab(parent context.Context, tb testing.TB, options ...chromedp.ContextOption) *Tab {
	tb.Helper()
	ctx, cancel := chromedp.NewContext(parent, options...)
	t := &Tab{Context: ctx, tb: tb}
	tb.Cleanup(func() {
		cancel()
		for _, problem := range t.Problems() {
			tb.Errorf("the browser's console: %s", problem)
		}
	})
	if err := chromedp.Listen(ctx, t.hear); err != nil {
		tb.Fatalf("start Chromium: %v", err)
	}
	t.Size(Desktop)
	return t
}

func (t *Tab) hear(event any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch e := event.(type) {
	case *runtime.EventExceptionThrown:
		t.problems = append(t.problems, e.ExceptionDetails.Text+" "+describe(e.ExceptionDetails.Exception))
	case *runtime.EventConsoleAPICalled:
		if e.Type == "error" {
			t.problems = append(t.problems, describe(e.Args...))
		}
	case *log.EventEntryAdded:
		// Tests provoke HTTP errors and stop servers, but an asset must always load.
		missingAsset := strings.Contains(e.Entry.URL, "/assets/") && strings.Contains(e.Entry.Text, "404")
		if e.Entry.Level == "error" && (e.Entry.Source != "network" || missingAsset) {
			t.problems = append(t.problems, e.Entry.Text+" "+e.Entry.URL)
		}
	}
}

func describe(objects ...*runtime.RemoteObject) (text string) {
	for _, o := range objects {
		if o != nil {
			text += o.Description + string(o.Value)
		}
	}
	return text
}

// Problems returns the console's errors so far, which then no longer fail the test.
func (t *Tab) Problems() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	problems := t.problems
	t.problems = nil
	return problems
}

// Do runs one of chromedp's actions.
func Do[T any](t *Tab, what string, action chromedp.Action[T]) T {
	t.tb.Helper()
	result, err := try(t, action)
	if err != nil {
		t.tb.Fatalf("%s: %v\n%s", what, err, t.showing())
	}
	return result
}

func try[T any](t *Tab, action chromedp.Action[T]) (T, error) {
	ctx, cancel := context.WithTimeout(t.Context, stepTimeout)
	defer cancel()
	return chromedp.Run(ctx, action)
}

func (t *Tab) showing() string {
	text, _ := try(t, chromedp.Evaluate[string](`location.href + " shows:\n" + document.body.innerText.slice(0, 2000)`))
	return text
}

// Call sends a command of the DevTools protocol.
func Call[P, R any](t *Tab, command cdp.Command[P, R], params P) R {
	t.tb.Helper()
	return Do(t, command.Method, func(ctx context.Context, _ *chromedp.Target) (R, error) {
		return chromedp.Call(ctx, command, params)
	})
}

// Zone sets the viewer's time zone, such as "Asia/Seoul".
func (t *Tab) Zone(name string) {
	t.tb.Helper()
	Call(t, emulation.SetTimezoneOverride, emulation.SetTimezoneOverrideParams{TimezoneID: name})
}

// NoScripts turns the pages' scripts off.
func (t *Tab) NoScripts() {
	t.tb.Helper()
	Call(t, emulation.SetScriptExecutionDisabled, emulation.SetScriptExecutionDisabledParams{Value: true})
}
