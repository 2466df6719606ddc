package lambda

import (
	"context"
	"log/slog"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/identitystore"
)

// lookupTimeout is how long a batch of events waits for the ids of their users.
const lookupTimeout = 3 * time.Second

// userIDs finds the ids of Identity Center users. The log records of a wrong password
// have only a name, and other programs look a streak up by the id.
type userIDs struct {
	directory *identitystore.Client
	log       *slog.Logger
}

// identify returns a hint for each name in events whose id it finds. The failures
// of other users are counted under the name.
func (p userIDs) identify(ctx context.Context, events []login.Event) (hints []login.Event) {
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	asked := map[login.Principal]bool{}
	for i := range events {
		who := events[i].Principal
		if who.Type != login.SSOUser || who.User == "" || who.UserID != "" || asked[who] {
			continue
		}
		asked[who] = true
		id, err := p.directory.ID(ctx, who.User)
		if err != nil && !respond.IsSkip(err) {
			p.log.Warn("cannot find the id of an Identity Center user", "error", err)
			break
		}
		if id != "" {
			who.UserID = id
			hints = append(hints, login.Event{ID: events[i].ID, Time: events[i].Time, Kind: login.Hint, Principal: who})
		}
	}
	return hints
}
