package cases_test

import (
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/testenv/binary"
	"github.com/knockwatch/knockwatch/internal/testenv/browser"
)

const alice, bob = "alice@example.com", "bob@example.com"

func startAsking(t *testing.T, settings ...string) *rig {
	return start(t, append(settings, "NOTIFY_OWNERS=true", "PEOPLE_DOMAINS=example.com")...)
}

// link waits for an owner's question, and for the timeline to show it.
func (r *rig) link(owner string) string {
	r.t.Helper()
	m := r.mail(owner, "Was this you?")
	binary.Eventually(r.t, "the timeline shows the question", func() bool {
		return strings.Contains(r.Do(http.MethodGet, "/v1/cases", ""), "by mail to "+owner)
	})
	return regexp.MustCompile(`http://\S+`).FindString(m.Text)
}

func (r *rig) want(verdict cases.Verdict, status incident.Status) {
	r.t.Helper()
	if c := r.only("resource=shop/" + alice); c.Verdict != verdict || c.Status != status {
		r.t.Fatalf("the case is %s and %s, want %s and %s", c.Verdict, c.Status, verdict, status)
	}
}

func TestANoPagesTheOperator(t *testing.T) {
	t.Parallel()
	r := startAsking(t)
	r.travel(alice, away)
	r.travel(bob, away)
	tab := browser.Open(t)
	tab.Go(r.link(alice))
	holds(t, tab.Text("main"), "Was this you?", alice, away, "United States", "Chrome")
	if strings.Contains(browser.Eval[string](tab, "document.documentElement.outerHTML"), "bob") {
		t.Error("the page shows another owner's sign-in")
	}
	tab.Review("answer-question")
	tab.Size(browser.Screen{Name: "laptop", Width: 1366, Height: 768})
	tab.Screenshot("answer-question-laptop")
	if n := len(r.smtp.Mails(operator)); n > 0 {
		t.Errorf("the operator has %d mails before any answer", n)
	}

	tab.Submit("button[value=no]")
	holds(t, tab.Text("main"), "You said that this was not you")
	tab.Review("answer-no")
	r.only("verdict=takeover&resource=shop/" + alice)
	r.only("verdict=unusual&resource=shop/" + bob)
	m := r.mail(operator, "CRITICAL: Someone signed in as "+alice+", and the owner says it was not them")
	t.Log(r.mail(alice, "Was this you?").Text + m.Text)
	if problems := tab.Problems(); len(problems) > 0 {
		t.Errorf("the browser reports %q", problems)
	}
}

func TestAYesClosesTheCaseUnseenAndCanBeCorrected(t *testing.T) {
	t.Parallel()
	r := startAsking(t, "NOTIFY_OWNER_WAIT=7d")
	r.travel(alice, away)
	tab := browser.Open(t)
	tab.Go(r.link(alice))
	tab.Submit("button[value=yes]")
	holds(t, tab.Text("main"), "You said that this was you")
	tab.Review("answer-yes")
	r.want(cases.Unusual, incident.Resolved)
	r.wantNoNotice()

	tab.Submit("button[value=no]")
	r.want(cases.Takeover, incident.New)
	r.mail(operator, "the owner says it was not them")
}

func TestWithNoAnswerTheOperatorIsTold(t *testing.T) {
	t.Parallel()
	r := startAsking(t, "NOTIFY_OWNER_WAIT=3s")
	r.travel(alice, away)
	holds(t, r.mail(operator, "MEDIUM").Text, "asked the owner of "+alice, "No answer settled the case within 3s")
}

func TestFetchingTheLinkChangesNothing(t *testing.T) {
	t.Parallel()
	r := startAsking(t, "LOG_LEVEL=debug")
	r.travel(alice, away)
	link := r.link(alice)
	before := r.only("")
	for _, c := range []struct {
		method, url, form string
		status            int
	}{
		{http.MethodGet, link, "", http.StatusOK},
		{http.MethodHead, link, "", http.StatusOK},
		{http.MethodGet, link + "&answer=no", "answer=no", http.StatusOK},
		{http.MethodPost, link + "&answer=no", "", http.StatusBadRequest},
		{http.MethodPost, link, "answer=maybe", http.StatusBadRequest},
		{http.MethodPost, link, "answer=yes", http.StatusConflict},
		{http.MethodPost, link + "A", "answer=no", http.StatusNotFound},
		{http.MethodGet, r.URL + "/auth/answer", "", http.StatusNotFound},
	} {
		request := must(http.NewRequest(c.method, c.url, strings.NewReader(c.form)))
		request.Header.Set("Content-Type", "application/x-www-form-urlencoded")
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		must(io.Copy(io.Discard, response.Body))
		response.Body.Close()
		header := response.Header
		if response.StatusCode != c.status || header.Get("Referrer-Policy") != "no-referrer" || header.Get("Cache-Control") != "no-store" {
			t.Errorf("%+v: %s, %v", c, response.Status, header)
		}
	}
	if after := r.only(""); !reflect.DeepEqual(after, before) {
		t.Errorf("the case changed from %+v to %+v", before, after)
	}
	r.wantNoNotice()

	r.Stop()
	kept := string(must(os.ReadFile(filepath.Join(r.Dir, "knockwatch.db")))) + r.Output()
	if token := must(url.Parse(link)).Query().Get("token"); len(token) < 26 || strings.Contains(kept, token) {
		t.Errorf("the token %q is short, stored or logged", token)
	}
}
