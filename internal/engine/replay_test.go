package engine

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"testing"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/login"
)

func TestRememberedKeysAreTheDetectorsOwn(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	keys := guessKeys{Detector: detect.New(detect.DefaultConfig(), login.Networks{netip.MustParsePrefix("192.0.2.0/28")}, nil)}
	for range 5 * maxRemembered {
		e := &login.Event{
			Kind: login.Log, Outcome: []login.Outcome{login.Failure, login.UnknownUser}[r.IntN(2)],
			Principal: login.Principal{App: "sshd", User: []string{"", "root", "Root", fmt.Sprint(r.Int())}[r.IntN(4)]},
			IP:        []netip.Addr{{}, netip.AddrFrom4([4]byte{192, 0, 2, byte(r.IntN(32))}), netip.MustParseAddr("2001:db8::1")}[r.IntN(3)],
		}
		if got, want := keys.of(e), keys.Keys(e); got != want {
			t.Fatalf("%s from %s: got %+v, want %+v", e.User, e.IP, got, want)
		}
	}
}
