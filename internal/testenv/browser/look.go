package browser

import (
	"os"
	"path/filepath"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"

	"github.com/knockwatch/knockwatch/internal/testenv"
)

// Screen is the size of a window.
type Screen struct {
	Name          string
	Width, Height int64
}

// The screens that pages are made for.
var (
	Desktop = Screen{"desktop", 1440, 900}
	Phone   = Screen{"phone", 390, 844}
)

// Size sets the size of the window.
func (t *Tab) Size(s Screen) {
	t.tb.Helper()
	Do(t, "resize", chromedp.EmulateViewport(s.Width, s.Height))
}

// Theme makes the viewer prefer "light" or "dark".
func (t *Tab) Theme(name string) {
	t.tb.Helper()
	Call(t, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{
		{Name: "prefers-color-scheme", Value: name}, {Name: "prefers-reduced-motion", Value: "reduce"},
	}})
}

// Screenshot saves the whole page as NAME.png in the folder that the variable
// KNOCKWATCH_TEST_SCREENSHOTS names, if it is set.
func (t *Tab) Screenshot(name string) {
	t.tb.Helper()
	dir := os.Getenv("KNOCKWATCH_TEST_SCREENSHOTS")
	if dir == "" {
		return
	}
	err := os.MkdirAll(dir, 0o755)
	if err == nil {
		err = os.WriteFile(filepath.Join(dir, name+".png"), Do(t, "screenshot", chromedp.FullScreenshot(100)), 0o644)
	}
	if err != nil {
		t.tb.Fatal(err)
	}
}

// Violations lists what axe-core finds serious or critical on the page.
func (t *Tab) Violations() []string {
	t.tb.Helper()
	if !Eval[bool](t, `"axe" in window`) {
		source, err := os.ReadFile(filepath.Join(testenv.NodeModule(t.tb, "axe-core"), "axe.min.js"))
		if err != nil {
			t.tb.Fatal(err)
		}
		t.Run(string(source))
	}
	return Eval[[]string](t, `axe.run({preload: false, resultTypes: ["violations"]}).then(result => result.violations
		.filter(v => v.impact === "serious" || v.impact === "critical")
		.map(v => v.id + ": " + v.nodes[0].html.slice(0, 300) + " " + v.nodes[0].failureSummary))`)
}

// Review fails the test if the page has [Tab.Violations] or is wider than the
// window, on a light desktop or on a dark phone. It takes a [Tab.Screenshot] of
// both screens in both themes.
func (t *Tab) Review(name string) {
	t.tb.Helper()
	for _, screen := range []Screen{Phone, Desktop} {
		t.Size(screen)
		for _, theme := range []string{"dark", "light"} {
			t.Theme(theme)
			view := name + "-" + screen.Name + "-" + theme
			t.Screenshot(view)
			if (screen == Phone) != (theme == "dark") {
				continue
			}
			for _, violation := range t.Violations() {
				t.tb.Errorf("%s: %s", view, violation)
			}
			if width := Eval[int64](t, "document.documentElement.scrollWidth"); width > screen.Width {
				t.tb.Errorf("%s is %d pixels wide", view, width)
			}
		}
	}
}
