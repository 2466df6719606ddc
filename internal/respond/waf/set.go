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

// maxTries limits the retries when another writer changes the set too. The job runs again later.
const maxTries = 6

var errRoomTaken = errors.New("another writer took the room that was planned for")

// ipSet is one set during one [Client.Sync].
type ipSet struct {
	*Client
	name    string
	version types.IPAddressVersion
	claims  Claims

	claimed networks // as stored
	// unwritten are the claims that Knockwatch is known not to have written. One
	// that turns up in the set is therefore someone else's.
	unwritten networks
	assigned  []netip.Prefix // the entries that Knockwatch should have in the set

	last    *wafv2.GetIPSetOutput
	present networks
	foreign []netip.Prefix
	kept    []string // others' entries, spelled as they were
}

func (s *ipSet) room() int { return max(setCapacity-len(s.kept), 0) }

func (s *ipSet) ours(p netip.Prefix) bool { return s.claimed[p] && !s.unwritten[p] }

func (s *ipSet) read(ctx context.Context) error {
	out, err := s.get(ctx, s.name, s.version)
	if err != nil {
		return err
	}
	s.last, s.present, s.foreign, s.kept = out, networks{}, nil, []string{}
	for _, entry := range out.IPSet.Addresses {
		p, _ := netip.ParsePrefix(entry) // one that does not parse is not ours, and is kept
		s.present[p] = true
		if !s.ours(p) {
			s.foreign = append(s.foreign, p)
			s.kept = append(s.kept, entry)
		}
	}
	for p := range s.claimed {
		if !s.present[p] {
			s.unwritten[p] = true
		}
	}
	return nil
}

// upToDate reports whether Knockwatch's entries in the set are the assigned ones.
func (s *ipSet) upToDate() bool {
	return len(s.last.IPSet.Addresses) == len(s.kept)+len(s.assigned) && len(s.present.missing(s.assigned)) == 0
}

// write makes Knockwatch's entries in the set, and its claims, equal to the assigned ones.
func (s *ipSet) write(ctx context.Context) error {
	fresh := s.claimed.missing(s.assigned)
	if err := s.claims.Claim(ctx, s.name, fresh); err != nil {
		return err
	}
	s.claimed.add(fresh)
	s.unwritten.add(fresh)
	planned, stay := len(s.assigned), networks{}
	failure := s.update(ctx)
	if failure == nil {
		stay.add(s.assigned)
	} else {
		// Unwritten claims are kept for the next try. After a permanent error that try may be
		// far off, and someone else may add the same entries meanwhile, so they are released.
		for p := range s.claimed {
			stay[p] = s.ours(p) || (!s.present[p] && !respond.IsPermanent(failure))
		}
	}
	failure = cmp.Or(failure, s.claims.Release(ctx, s.name, stay.missing(slices.Collect(maps.Keys(s.claimed)))))
	if failure == nil && len(s.assigned) < planned && len(s.assigned) == s.room() {
		return errRoomTaken
	}
	return failure
}

func (s *ipSet) update(ctx context.Context) error {
	for try := 1; !s.upToDate(); try++ {
		// The set is read after the wait, so that its token has no time to go stale.
		if err := cmp.Or(s.updates.wait(ctx), s.read(ctx)); err != nil {
			return err
		}
		s.assigned = setOf(s.foreign).missing(s.assigned)
		s.assigned = s.assigned[:min(len(s.assigned), s.room())]
		if s.upToDate() {
			break
		}
		entries := slices.Clone(s.kept)
		for _, p := range s.assigned {
			entries = append(entries, p.String())
		}
		err := s.put(ctx, s.name, s.last, entries)
		if err == nil {
			s.present = setOf(slices.Concat(s.foreign, s.assigned))
			break
		}
		code := awscall.Code(err)
		raced := code == "WAFOptimisticLockException" || code == "ThrottlingException"
		if !raced && !respond.IsPermanent(err) {
			for _, p := range s.assigned {
				delete(s.unwritten, p) // it may have been written all the same
			}
		}
		if !raced || try == maxTries {
			return err
		}
		s.updates.delay(updateGap + rand.N(updateGap/2)) // out of step with a writer that keeps the same pace
	}
	return nil
}
