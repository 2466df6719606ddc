package waf

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/aws/aws-sdk-go-v2/service/wafv2"
	"github.com/aws/aws-sdk-go-v2/service/wafv2/types"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/awscall"
)

// maxTries bounds the race with other writers for one set. The queue comes back later.
const maxTries = 6

var errCrowded = errors.New("another writer took the room that was planned for")

// ipSet is one set during one [Client.Sync].
type ipSet struct {
	*Client
	name    string
	version types.IPAddressVersion
	ledger  respond.Ledger

	claimed networks // as the ledger has it
	// unwritten are the claims that Knockwatch is known not to have written. One
	// that turns up in the set is therefore someone else's.
	unwritten networks
	share     []netip.Prefix // Knockwatch's entries to be

	last    *wafv2.GetIPSetOutput
	present networks
	foreign []netip.Prefix
	kept    []string // others' entries, spelled as they were
}

func (s *ipSet) room() int { return max(setRoom-len(s.kept), 0) }

func (s *ipSet) ours(p netip.Prefix) bool { return s.claimed[p] && !s.unwritten[p] }

func (s *ipSet) read(ctx context.Context) error {
	out, err := s.get(ctx, s.name, s.version)
	if err != nil {
		return err
	}
	s.last, s.present, s.foreign, s.kept = out, networks{}, nil, []string{}
	for _, entry := range out.IPSet.Addresses {
		p, _ := netip.ParsePrefix(entry) // one that does not parse is not ours, and is kept
		if s.present[p] = true; !s.ours(p) {
			s.foreign, s.kept = append(s.foreign, p), append(s.kept, entry)
		}
	}
	for p := range s.claimed {
		if !s.present[p] {
			s.unwritten[p] = true
		}
	}
	return nil
}

// current reports whether Knockwatch's entries in the set are its share.
func (s *ipSet) current() bool {
	return len(s.last.IPSet.Addresses) == len(s.kept)+len(s.share) && len(s.present.lacks(s.share)) == 0
}

// write makes Knockwatch's entries in the set, and in the ledger, equal to its share.
func (s *ipSet) write(ctx context.Context) error {
	fresh := s.claimed.lacks(s.share)
	if err := s.ledger.Claim(ctx, s.name, fresh); err != nil {
		return err
	}
	s.claimed.add(fresh)
	s.unwritten.add(fresh)
	planned, stay := len(s.share), networks{}
	failure := s.update(ctx)
	if failure == nil {
		stay.add(s.share)
	} else {
		// Claims are kept for the next try, unless that is far off: someone may add them meanwhile.
		for p := range s.claimed {
			stay[p] = s.ours(p) || !s.present[p] && !refused(failure)
		}
	}
	failure = cmp.Or(failure, s.ledger.Release(ctx, s.name, stay.lacks(slices.Collect(maps.Keys(s.claimed)))))
	if failure == nil && len(s.share) < planned && len(s.share) == s.room() {
		return errCrowded
	}
	return failure
}

func (s *ipSet) update(ctx context.Context) error {
	for try := 1; !s.current(); try++ {
		// The set is read after the wait, so that its token has no time to go stale.
		if err := cmp.Or(s.updates.wait(ctx), s.read(ctx)); err != nil {
			return err
		}
		s.share = setOf(s.foreign).lacks(s.share)
		if s.share = s.share[:min(len(s.share), s.room())]; s.current() {
			break
		}
		entries := slices.Clone(s.kept)
		for _, p := range s.share {
			entries = append(entries, p.String())
		}
		err := s.put(ctx, s.name, s.last, entries)
		if err == nil {
			s.present = setOf(slices.Concat(s.foreign, s.share))
			break
		}
		code := awscall.Code(err)
		raced := code == "WAFOptimisticLockException" || code == "ThrottlingException"
		if !raced && !refused(err) {
			for _, p := range s.share {
				delete(s.unwritten, p) // it may have been written all the same
			}
		}
		if !raced || try == maxTries {
			return err
		}
		s.updates.rest(updateGap + rand.N(updateGap/2)) // out of step with a writer that keeps the same pace
	}
	return nil
}

func refused(err error) bool {
	_, ok := errors.AsType[*respond.PermanentError](err)
	return ok
}
