package main

import (
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"time"
)

const (
	nativeAccounts   = 3000
	loginsPerAccount = 25
	nativeHistory    = 60 * 24 * time.Hour
)

var (
	desktops = []string{
		"Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/143.0.0.0 Safari/537.36",
		"Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.2 Safari/605.1.15",
		"Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
	}
	phones = []string{
		"Mozilla/5.0 (iPhone; CPU iPhone OS 18_2 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Version/18.2 Mobile/15E148 Safari/604.1",
		"Mozilla/5.0 (Linux; Android 10; K) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/143.0.0.0 Mobile Safari/537.36",
	}
)

// writeHistory writes the logins of some accounts in time order. Each account has a computer at
// home and a phone whose IP address changes with every login. One login in twenty fails.
func writeHistory(w io.Writer, accounts int) {
	r := rand.New(rand.NewPCG(1, 2))
	start, total := time.Date(2026, 1, 5, 0, 0, 0, 0, time.UTC), accounts*loginsPerAccount
	offsets := make([]time.Duration, total)
	for i := range offsets {
		offsets[i] = time.Duration(r.Int64N(int64(nativeHistory)))
	}
	slices.Sort(offsets)
	for i, n := range r.Perm(total) {
		account := n % accounts
		device, agent, ip, asn := "computer", desktops[account%len(desktops)], address(account<<8), 64500+account%8
		if r.IntN(4) == 0 {
			device, agent, ip, asn = "phone", phones[account%len(phones)], address(1<<23+r.IntN(1<<18)), 64510
		}
		outcome := "success"
		if r.IntN(20) == 0 {
			outcome = "failure"
		}
		fmt.Fprintf(w, `{"time":%q,"app":"shop","user":"user%d","outcome":%q,"ip":"%s","device":"%s%d","user_agent":%q,`+
			`"accept_language":"en-US","country":"US","asn":%d}`+"\n",
			start.Add(offsets[i]).Format(time.RFC3339), account, outcome, ip, device, account, agent, asn)
	}
}

// native compares a scan of native events with jq, and with a scan of a tenth of the accounts.
func (b *bench) native() error {
	const logins = nativeAccounts * loginsPerAccount
	for name, accounts := range map[string]int{"logins.jsonl": nativeAccounts, "tenth.jsonl": nativeAccounts / 10} {
		if err := b.write(name, func(w io.Writer) { writeHistory(w, accounts) }); err != nil {
			return err
		}
	}
	best, err := takeTurns(b.turns(9),
		func() (result, error) { return b.scan(logins, "logins.jsonl") },
		func() (result, error) { return b.measure("jq", "-c", ".user", "logins.jsonl") },
		func() (result, error) { return b.scan(logins/10, "tenth.jsonl") },
	)
	if err != nil {
		return err
	}
	all, jq, tenth := best[0], best[1], best[2]
	fmt.Printf("scan, %d logins of %d accounts: %v\njq -c .user: %v\nscan, a tenth of the accounts: %v\n", logins, nativeAccounts, all, jq, tenth)
	fmt.Printf("scan takes %s as long as jq, and %s as long as for a tenth\n", all.over(jq), all.over(tenth))
	return nil
}
