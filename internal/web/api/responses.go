package api

import (
	"bufio"
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/store"
)

func (s *Server) blocklist(w http.ResponseWriter, r *http.Request) error {
	blocks, err := s.Blocks.All(r.Context())
	if err != nil {
		return err
	}
	prefixes := block.Prefixes(blocks)
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	lines := bufio.NewWriter(w)
	for _, prefix := range prefixes {
		fmt.Fprintln(lines, prefix)
	}
	_ = lines.Flush() // fails only when the client has gone
	return nil
}

func (s *Server) listBlocks(w http.ResponseWriter, r *http.Request) error {
	q := s.query(r)
	page := q.page()
	if err := q.err(); err != nil {
		return err
	}
	blocks, err := s.Blocks.All(r.Context())
	if err != nil {
		return err
	}
	blocks = slices.DeleteFunc(blocks, func(b block.Block) bool { return b.Cursor() <= page.Cursor })
	blocks, next := cut(blocks, page, (*block.Block).Cursor)
	return writeJSON(w, http.StatusOK, struct {
		Blocks []block.Block `json:"blocks"`
		Next   string        `json:"next"`
	}{blocks, next})
}

// length reads an optional duration.
func length(text string) (time.Duration, error) {
	if text == "" {
		return 0, nil
	}
	d, err := duration.Parse(text)
	if err != nil || d == 0 {
		return 0, fail(http.StatusBadRequest, "duration: write it like 90s, 15m, 4h or 30d, and longer than zero")
	}
	return d, nil
}

// change answers with what fn returns from its transaction.
func change[T any](s *Server, w http.ResponseWriter, r *http.Request, status int, fn func(*store.Tx) (T, error)) error {
	result, err := store.Do(r.Context(), s.DB, fn)
	if err != nil {
		return err
	}
	return writeJSON(w, status, result)
}

func (s *Server) addBlock(w http.ResponseWriter, r *http.Request) error {
	body, err := readJSON[struct {
		CIDR     string `json:"cidr"`
		IP       string `json:"ip"`
		Duration string `json:"duration"`
		Reason   string `json:"reason"`
	}](w, r)
	if err != nil {
		return err
	}
	if (body.CIDR == "") == (body.IP == "") {
		return fail(http.StatusBadRequest, "give either ip or cidr")
	}
	network, err := block.ParseTarget(cmp.Or(body.CIDR, body.IP))
	if err != nil {
		return fail(http.StatusBadRequest, "%v", err)
	}
	d, err := length(body.Duration)
	if err != nil {
		return err
	}
	return audited(s, w, r, http.StatusCreated, entry(r, "block", login.FormatNetwork(network), body.Reason), func(tx *store.Tx) (block.Block, error) {
		return s.Blocks.Add(tx, network, d, body.Reason)
	})
}

func (s *Server) liftBlock(w http.ResponseWriter, r *http.Request) error {
	network, err := block.ParseTarget(r.PathValue("cidr"))
	if err != nil {
		return fail(http.StatusBadRequest, "%v", err)
	}
	return audited(s, w, r, http.StatusOK, entry(r, "unblock", login.FormatNetwork(network), ""), func(tx *store.Tx) (block.Block, error) {
		return s.Blocks.Lift(tx, network)
	})
}

func (s *Server) listLocks(w http.ResponseWriter, r *http.Request) error {
	locks, err := s.Locks.All(r.Context())
	if err != nil {
		return err
	}
	accounts, err := s.Engine.AccountLocks(r.Context(), maxLimit)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, struct {
		Locks    []lock.Lock          `json:"locks"`
		Accounts []engine.AccountLock `json:"account_locks"`
	}{locks, accounts})
}

func (s *Server) addLock(w http.ResponseWriter, r *http.Request) error {
	body, err := readJSON[struct {
		Account  string `json:"account"`
		Name     string `json:"user"`
		App      string `json:"app"`
		Duration string `json:"duration"`
	}](w, r)
	if err != nil {
		return err
	}
	who := appPrincipal(body.App, body.Name)
	if (body.Account == "") == (body.App == "") || !who.Named() {
		return fail(http.StatusBadRequest, "give account and user for an IAM user, or app and user for an application's account")
	}
	if err := s.checkLock(r, body.App != "", who.App); err != nil {
		return err
	}
	d, err := length(body.Duration)
	if err != nil {
		return err
	}
	target := who.Resource()
	if body.App == "" {
		who, target = login.IAMPrincipal(body.Account, body.Name), body.Account+"/"+body.Name
	}
	if _, hasProvider := s.Locks.Settings(who); !hasProvider {
		return audited(s, w, r, http.StatusCreated, entry(r, "lock", target, ""), func(tx *store.Tx) (engine.AccountLock, error) {
			return s.Engine.LockAccount(tx, who, d)
		})
	}
	return audited(s, w, r, http.StatusAccepted, entry(r, "lock", target, ""), func(tx *store.Tx) (lock.Lock, error) {
		return s.Locks.Add(tx, who, d)
	})
}

func (s *Server) liftLock(w http.ResponseWriter, r *http.Request) error {
	if err := s.checkLock(r, !login.IsAWSAccountID(r.PathValue("account")), appPrincipal(r.PathValue("account"), "").App); err != nil {
		return err
	}
	unlock := entry(r, "unlock", r.PathValue("account")+"/"+r.PathValue("user"), "")
	who := appPrincipal(r.PathValue("account"), r.PathValue("user"))
	if login.IsAWSAccountID(r.PathValue("account")) {
		who = login.IAMPrincipal(r.PathValue("account"), r.PathValue("user"))
	}
	if _, hasProvider := s.Locks.Settings(who); !hasProvider {
		lifted, err := s.Engine.LiftAccountLock(r.Context(), who)
		if err != nil {
			return err
		}
		s.audit(r, unlock)
		return writeJSON(w, http.StatusOK, lifted)
	}
	return audited(s, w, r, http.StatusAccepted, unlock, func(tx *store.Tx) (lock.Lock, error) {
		return s.Locks.Lift(tx, who)
	})
}
