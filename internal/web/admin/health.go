package admin

import (
	"context"
	"sync"
	"time"

	"github.com/knockwatch/knockwatch/internal/audit"
	"github.com/knockwatch/knockwatch/internal/health"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/source/file"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
)

// checkTimeout is how long the responders get to answer a check.
const checkTimeout = 20 * time.Second

// condition is how the parts of the service are doing.
type condition struct {
	Files      []file.Status
	Parts      []health.Part
	Responders []respond.Health
	Enforcers  []enforcerLine
}

type enforcerLine struct {
	block.Enforcer
	IsSilent bool
}

func (q *request) condition() (condition, error) {
	responders, err := q.Queue.Health(q.ctx)
	if err != nil {
		return condition{}, err
	}
	c := condition{Files: q.Files(), Parts: q.Parts(), Responders: responders}
	err = q.DB.View(q.ctx, func(tx *store.Tx) error {
		for _, e := range block.Enforcers(tx) {
			c.Enforcers = append(c.Enforcers, enforcerLine{e, e.Silent(tx.Now)})
		}
		return nil
	})
	return c, err
}

func (c condition) stoppedEnforcers() (n int) {
	for _, e := range c.Enforcers {
		if e.IsSilent || e.Problem != "" {
			n++
		}
	}
	return n
}

func (q *request) health() error { return q.showHealth(nil) }

func (q *request) showHealth(checked map[string][]respond.CheckResult) error {
	c, err := q.condition()
	if err != nil {
		return err
	}
	sources, err := q.Stats.Sources(q.ctx)
	if err != nil {
		return err
	}
	return q.show("health", struct {
		*frame
		condition
		Sources  []stats.Source
		CanCheck bool
		Checked  map[string][]respond.CheckResult

		WebhookMissesCases bool
	}{q.frame("health"), c, sources, len(q.Queue.Checks()) > 0, checked, q.WebhookMissesCases})
}

func (q *request) forgetEnforcer() error {
	forgotten, err := store.Do(q.ctx, q.DB, func(tx *store.Tx) (block.Enforcer, error) {
		e, err := block.Forget(tx, q.field("id"))
		audit.Record(tx, q.entry("forget firewall", e.Name, ""))
		return e, err
	})
	if err != nil {
		return err
	}
	return q.finish("good", "forgot "+forgotten.Name+"; it is listed again if it reports")
}

func (q *request) checkResponders() error {
	ctx, cancel := context.WithTimeout(q.ctx, checkTimeout)
	defer cancel()
	checked := map[string][]respond.CheckResult{}
	var mu sync.Mutex
	var wg sync.WaitGroup
	for _, check := range q.Queue.Checks() {
		wg.Go(func() {
			results := check.Run(ctx)
			mu.Lock()
			defer mu.Unlock()
			checked[check.Key] = results
		})
	}
	wg.Wait()
	return q.showHealth(checked)
}
