package main

import (
	"testing"

	"github.com/knockwatch/knockwatch/internal/testenv"
)

func TestMostRecordedGuessesArriveWhileBlocked(t *testing.T) {
	attempts, err := readAttempts(t.Context(), testenv.Data(t, sshdLog))
	if err != nil {
		t.Fatal(err)
	}
	server, err := newPipeline(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	r, err := replayAgainst(server, attempts)
	if err != nil {
		t.Fatal(err)
	}
	if r.guesses != 16151 || r.share() < 0.8 || r.owners != 1 || r.blockedOwners != 0 {
		t.Errorf("got %+v, want at least 80%% of 16,151 guesses blocked, and never the one address that signs in", r)
	}
}
