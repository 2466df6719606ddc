package simulate

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
)

// browserTimeout ends a browser's login that hangs.
const browserTimeout = 2 * time.Minute

// inspectPage is the script of a bot that studies a form before it fills it in.
const inspectPage = `document.querySelectorAll("form *").forEach(e => e.getAttributeNames().forEach(name => e.getAttribute(name)));`

// FindChromium returns the path of an installed Chromium or Chrome, or "".
func FindChromium() string {
	for _, name := range []string{"chromium", "chromium-browser", "google-chrome", "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	return ""
}

// headless is a Chromium that can reach nothing but loopback.
type headless struct {
	first context.Context // its first tab
	site  string
	close func()
}

func startChromium(ctx context.Context, path, site string) (*headless, error) {
	ctx, stopProcess := chromedp.NewExecAllocator(ctx, slices.Concat(chromedp.DefaultExecAllocatorOptions[:], []chromedp.ExecAllocatorOption{
		chromedp.ExecPath(path), chromedp.DisableGPU, chromedp.WSURLReadTimeout(browserTimeout),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-quic", true),
		chromedp.Flag("no-sandbox", os.Geteuid() == 0), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"),
	})...)
	ctx, closeTab := chromedp.NewContext(ctx)
	h := &headless{ctx, site, func() {
		// A Chromium that is killed leaves a folder behind.
		closing, cancel := context.WithTimeout(ctx, browserTimeout)
		defer cancel()
		_ = chromedp.Cancel(closing)
		closeTab()
		stopProcess()
	}}
	if _, err := chromedp.Run(ctx, chromedp.Evaluate[int]("0")); err != nil {
		h.close()
		return nil, err
	}
	return h, nil
}

// bot returns a client that runs a script on the login page, and then fills in the form.
func (h *headless) bot(script string) func(context.Context, visitor) (string, error) {
	return func(_ context.Context, v visitor) (string, error) {
		ctx, closeTab := chromedp.NewContext(h.first, chromedp.WithNewBrowserContext(), chromedp.WithNewWindow(true))
		defer closeTab()
		ctx, cancel := context.WithTimeout(ctx, browserTimeout)
		defer cancel()
		_, err := chromedp.Run(ctx, func(ctx context.Context, _ *chromedp.Target) (struct{}, error) {
			headers := network.SetExtraHTTPHeadersParams{Headers: network.Headers{"X-Forwarded-For": v.address.String()}}
			_, err := chromedp.Call(ctx, network.SetExtraHTTPHeaders, headers)
			if err == nil {
				agent := emulation.SetUserAgentOverrideParams{UserAgent: v.agent, AcceptLanguage: "ko-KR,ko"}
				_, err = chromedp.Call(ctx, emulation.SetUserAgentOverride, agent)
			}
			return struct{}{}, err
		})
		if err == nil {
			_, err = chromedp.Run(ctx, chromedp.NavigateResponse(h.site+"/login"))
		}
		if err != nil {
			return "", err
		}
		return chromedp.Run(ctx, chromedp.Evaluate[string](script+fmt.Sprintf(`(async form => {
			form.email.value = %q;
			form.password.value = %q;
			const answer = await fetch(form.action, {method: "POST", body: new URLSearchParams(new FormData(form))});
			if (!answer.ok && answer.status !== 401) throw new Error("the login page answered " + answer.status);
			return new URL(answer.url).pathname;
		})(document.forms[0])`, v.email, v.password), chromedp.EvalAwaitPromise))
	}
}
