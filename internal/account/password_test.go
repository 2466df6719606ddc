package account

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestCheckPassword(t *testing.T) {
	for password, says := range map[string]string{
		"correct horse battery staple": "", "Tr0ub4dor&3xyz": "", "하늘을 나는 파란 고래 한 마리": "", "738201946573": "",
		"eleven char": "too short", "짧은비밀번호": "too short", strings.Repeat("plum ", 52): "too long",
		"aaaaaaaaaaaa": "too easy", "123456789012": "too easy", "qwertyuiop123": "too easy", "Password1234!": "too easy",
		"monkeymonkey": "too easy", "lovelace2026": "too easy", "Lovelace@example.com": "too easy", "1qaz2wsx3edc": "too easy",
		"liverpool123": "too easy", "princess1234": "too easy", "Chocolate2025!": "too easy", "1987basketball": "too easy",
		"Jennifer25081990": "too easy", "L1verp00l1892": "too easy", "sunshinesunshine7": "too easy", "manchesterunited": "too easy",
		"Manchester United 1": "too easy", "Acmewidgets2026!": "too easy", "monkey738201946573": "", "plum orbit kettle nine": "",
		"ｌｉｖｅｒｐｏｏｌ１２３": "too easy",
	} {
		err := (&Accounts{URL: "https://login.acmewidgets.example"}).CheckPassword(password, "lovelace@example.com")
		if (err == nil) != (says == "") || (err != nil && !strings.Contains(err.Error(), says)) {
			t.Errorf("%.40q gives %v, want %q", password, err, says)
		}
	}
}

func TestTheListOfCommonPasswordsIsWhole(t *testing.T) {
	list, err := commonList()
	long := slices.DeleteFunc(strings.Split(list, "\n"), func(entry string) bool { return len(entry) < MinPassword })
	if err != nil || len(long) < 40_000 {
		t.Errorf("%d entries of the minimum length: %v", len(long), err)
	}
}

func TestAPasswordFallsDueOnlyByChoice(t *testing.T) {
	u := User{PasswordAt: time.Date(2026, 1, 5, 9, 0, 0, 0, time.UTC)}
	due := u.PasswordAt.AddDate(0, 0, 30)
	if u.PasswordDue(due.AddDate(20, 0, 0)) {
		t.Error("it is due with no interval")
	}
	u.ChangeDays = 30
	if u.PasswordDue(due.Add(-time.Second)) || !u.PasswordDue(due) {
		t.Errorf("it is due at %v", u.NextChange())
	}
}

func TestHashes(t *testing.T) {
	h := NewHasher(Cost{Memory: 1, Passes: 1, Parallel: 1})
	own, _ := h.Hash(t.Context(), "caf\u00e9 au lait")
	// From the tests of Argon2's reference implementation.
	const reference Hash = "$argon2id$v=19$m=256,t=2,p=1$c29tZXNhbHQ$nf65EOgLrQMR/uIPnA4rEsF5h7TKyQwu9U1bMCHGi/4"
	for _, c := range []struct {
		hash     Hash
		password string
		right    bool
	}{{own, "cafe\u0301 au lait", true}, {own, "cafe au lait", false}, {own, "", false}, {"", "", false}, {reference, "password", true}} {
		if right, err := h.Verify(t.Context(), c.hash, c.password); right != c.right || err != nil {
			t.Errorf("%q against %s: %v, %v", c.password, c.hash, right, err)
		}
	}
	if again, _ := h.Hash(t.Context(), "caf\u00e9 au lait"); again == own || h.Outdated(own) || !h.Outdated(reference) {
		t.Errorf("the hashes are %s and %s", own, again)
	}
	if right, err := h.Verify(t.Context(), "password", "password"); right || err == nil {
		t.Errorf("a damaged hash gives %v, %v", right, err)
	}
}

func TestHashingIsBounded(t *testing.T) {
	h := NewHasher(Cost{Memory: 1, Passes: 1, Parallel: 1})
	var leaves []func()
	for i, want := range []int{maxWaiting / 2, maxWaiting / 2, 0} {
		before := len(leaves)
		for range maxWaiting {
			if leave, err := h.Queue(netip.PrefixFrom(netip.AddrFrom4([4]byte{192, 0, 2, byte(i)}), 32)); err == nil {
				leaves = append(leaves, leave)
			}
		}
		if got := len(leaves) - before; got != want {
			t.Errorf("client %d got %d places, want %d", i, got, want)
		}
	}
	for i := range maxPerAccount + 1 {
		if _, err := h.QueueKnownDevice("ada"); (err == nil) != (i < maxPerAccount) {
			t.Errorf("known device %d, with the open queue full: %v", i, err)
		}
	}
	if _, err := h.QueueKnownDevice("bob"); err != nil {
		t.Errorf("one account took another's places: %v", err)
	}
	for _, leave := range leaves {
		leave()
	}
	if h.open.waiting != 0 || len(h.open.byCaller) != 0 {
		t.Errorf("%d still wait, of %v", h.open.waiting, h.open.byCaller)
	}

	h.slots <- struct{}{}
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := h.Verify(gone, "", "x"); !errors.Is(err, context.Canceled) {
		t.Errorf("with every slot taken: %v", err)
	}
}
