package engine_test

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

func TestReplayEnrichesAndJudgesSSHDFailuresAsIngestDoes(t *testing.T) {
	sshd := func(e *login.Event) { e.Link.Echo = &login.Echo{Host: "web1", Sort: login.EchoFailed} }
	events := numbered(times(30, s, func(_ int, after time.Duration) login.Event { return wrong("root", away, after, app("sshd"), sshd) }))
	replayed, ingested := newRig(t, nil), newRig(t, nil)
	enriched := map[string]bool{}
	replayed.Enrich = func(e *login.Event) {
		e.Country = "FR"
		enriched[e.ID] = true
	}
	ingested.Enrich = func(e *login.Event) { e.Country = "FR" }
	replayed.replay(events)
	ingested.live(events...)

	if len(enriched) != len(events) {
		t.Errorf("the replay enriched %d of %d events", len(enriched), len(events))
	}
	if got, want := replayed.found(), ingested.found(); got != want || !strings.Contains(got, away) {
		t.Fatalf("the replay found %q, and ingesting found %q", got, want)
	}
	want := ingested.incidents()
	for i, got := range replayed.incidents() {
		if got.Meta.Country != "FR" || !reflect.DeepEqual(got.Meta, want[i].Meta) {
			t.Errorf("%s has the evidence %+v in the replay, and %+v when ingested", got.Rule, got.Meta, want[i].Meta)
		}
	}
}

func TestReplayDropsCopiesOfNativeEvents(t *testing.T) {
	sendersID := func(e *login.Event) { e.EventID = "7" }
	events := []login.Event{
		wrong("ann", away, 0, native, id("a")), wrong("ann", away, 0, native, id("b")), wrong("ann", away, 0, native, id("a")),
		// A sender's own id identifies an event even if the copy has another timestamp.
		wrong("ann", away, s, native, id("c"), sendersID), wrong("ann", away, h, native, id("c"), sendersID),
	}
	if got := newRig(t, nil).replay(events); got.Logins != 3 || got.Duplicates != 2 {
		t.Errorf("got %+v, want 3 logins and 2 duplicates", got)
	}
}
