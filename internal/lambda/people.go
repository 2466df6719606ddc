package lambda

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/identitystore"
)

// lookUpTime is how long some events wait for the ids of their users.
const lookUpTime = 3 * time.Second

// people finds the ids of Identity Center users. The records of a wrong password
// tell only a name, and other programs look a streak up by the id.
type people struct {
	directory *identitystore.Client
	log       *slog.Logger
}

// identify gives a hint for each name in events whose id it finds. The failures
// of any other are counted under the name.
func (p people) identify(ctx context.Context, events []login.Event) (hints []login.Event) {
	ctx, cancel := context.WithTimeout(ctx, lookUpTime)
	defer cancel()
	asked := map[login.Principal]bool{}
	for i := range events {
		who := events[i].Principal
		if who.Type != login.SSOUser || who.User == "" || who.UserID != "" || asked[who] {
			continue
		}
		asked[who] = true
		id, err := p.directory.ID(ctx, who.User)
		if _, unknown := errors.AsType[*respond.SkipError](err); err != nil && !unknown {
			p.log.Warn("cannot find the id of an Identity Center user", "error", err)
			break
		}
		if who.UserID = id; id != "" {
			hints = append(hints, login.Event{ID: events[i].ID, Time: events[i].Time, Kind: login.Hint, Principal: who})
		}
	}
	return hints
}
