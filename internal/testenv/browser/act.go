package browser

import (
	"fmt"
	"time"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

// Keys for [Tab.Press].
const (
	Enter  = kb.Enter
	TabKey = kb.Tab
)

// Go loads a page and returns its status.
func (t *Tab) Go(url string) int {
	t.tb.Helper()
	return int(Do(t, "open "+url, chromedp.NavigateResponse(url)).Status)
}

// URL is the address of the page.
func (t *Tab) URL() string {
	t.tb.Helper()
	return Eval[string](t, "location.href")
}

// Eval returns the value of a JavaScript expression, or of the promise that it makes.
func Eval[T any](t *Tab, expression string) T {
	t.tb.Helper()
	return Do(t, fmt.Sprintf("evaluate %.200s", expression), chromedp.Evaluate[T](expression, chromedp.EvalAwaitPromise))
}

// Run runs JavaScript.
func (t *Tab) Run(script string) {
	t.tb.Helper()
	Eval[chromedp.Void](t, script)
}

// Wait waits, across page loads too, until a JavaScript expression is truthy.
func (t *Tab) Wait(condition string) {
	t.tb.Helper()
	for deadline := time.Now().Add(stepTimeout); ; time.Sleep(20 * time.Millisecond) {
		done, err := try(t, chromedp.Evaluate[bool](`document.readyState === "complete" && Boolean(`+condition+`)`))
		if done {
			return
		}
		if time.Now().After(deadline) {
			t.tb.Fatalf("gave up waiting for %s (%v)\n%s", condition, err, t.showing())
		}
	}
}

// WaitText waits until the page shows the text.
func (t *Tab) WaitText(text string) {
	t.tb.Helper()
	t.Wait(fmt.Sprintf("document.body.innerText.includes(%+q)", text))
}

// Text waits for an element that matches a CSS selector, and returns the text it shows.
func (t *Tab) Text(selector string) string {
	t.tb.Helper()
	t.Wait(element(selector))
	return Eval[string](t, element(selector)+".innerText")
}

// Count returns how many elements match now.
func (t *Tab) Count(selector string) int {
	t.tb.Helper()
	return Eval[int](t, fmt.Sprintf("document.querySelectorAll(%+q).length", selector))
}

func element(selector string) string { return fmt.Sprintf("document.querySelector(%+q)", selector) }

// Click clicks an element with the mouse, once it is visible.
func (t *Tab) Click(selector string) {
	t.tb.Helper()
	t.Wait(element(selector) + "?.checkVisibility()")
	at := Eval[[2]float64](t, `(e => { e.scrollIntoView({block: "center", inline: "center"}); const r = e.getClientRects()[0];
		return [r.x + r.width / 2, r.y + r.height / 2] })(`+element(selector)+`)`)
	Do(t, "click "+selector, chromedp.MouseClickXY(at[0], at[1]))
}

// Submit clicks a button or link, and waits for the page that it leads to.
func (t *Tab) Submit(selector string) {
	t.tb.Helper()
	t.Leave(func() { t.Click(selector) })
}

// Leave calls act, and waits until another page has loaded.
func (t *Tab) Leave(act func()) {
	t.tb.Helper()
	t.Run("window.leftByTest = true")
	act()
	t.Wait("!window.leftByTest")
}

// Type replaces what a field holds, key by key.
func (t *Tab) Type(selector, text string) {
	t.tb.Helper()
	t.Wait(element(selector))
	t.Run(`(e => { e.focus(); e.value = "" })(` + element(selector) + `)`)
	t.Press(text)
}

// Choose sets the value of a select element.
func (t *Tab) Choose(selector, value string) {
	t.tb.Helper()
	t.Run(fmt.Sprintf(`(e => { e.value = %+q; e.dispatchEvent(new Event("change", {bubbles: true})) })(%s)`, value, element(selector)))
}

// Press sends keys to whatever has the focus.
func (t *Tab) Press(keys string) {
	t.tb.Helper()
	Do(t, "press keys", chromedp.KeyEvent(keys))
}

// TabTo presses the Tab key until an element that matches has the focus.
func (t *Tab) TabTo(selector string) {
	t.tb.Helper()
	for range 200 {
		t.Press(TabKey)
		if Eval[bool](t, fmt.Sprintf("document.activeElement.matches(%+q)", selector)) {
			return
		}
	}
	t.tb.Fatalf("the keyboard does not reach %s\n%s", selector, t.showing())
}
