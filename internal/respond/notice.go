package respond

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/store"
)

const (
	// gather is the wait before a quiet channel's first notice. The rest of a
	// burst joins it meanwhile, and the incident's other actions get under way.
	gather   = 2 * time.Second
	maxItems = 200
	// only is the name of the job in a lane that has just one.
	only = "all"
)

type channel struct {
	lane lane
	name string
	min  incident.Severity
}

func (p *Planner) channels() []channel {
	var channels []channel
	if len(p.Notify.Mail.To) > 0 {
		channels = append(channels, channel{laneOperate, "mail", p.Notify.Mail.MinSeverity})
	}
	if p.Notify.Slack.URL != "" {
		channels = append(channels, channel{laneSlack, "slack", p.Notify.Slack.MinSeverity})
	}
	if p.Notify.Webhook.URL != "" {
		channels = append(channels, channel{laneWebhook, "webhook", p.Notify.Webhook.MinSeverity})
	}
	return channels
}

// item waits in a lane for the lane's one job, which takes many at a time.
type item struct {
	actionRef
	Problem string    `json:"problem,omitempty"`
	Network string    `json:"network,omitempty"`
	At      time.Time `json:"at"`
}

func (l lane) itemList() string       { return "items/" + string(l) }
func (l lane) itemKey(it item) string { return "item/" + string(l) + "/" + it.Action }

func (l lane) enqueue(tx *store.Tx, it item, wait time.Duration) {
	it.At = tx.Now
	store.Put(tx, l.itemKey(it), &it, store.Options{List: l.itemList(), Sort: store.SortTime(it.At) + it.Action})
	l.schedule(tx, only, tx.Now.Add(wait))
}

func (p *Planner) planNotice(tx *store.Tx, inc *incident.Incident, stale string) {
	for _, c := range p.channels() {
		a := incident.Action{Kind: incident.Notify, Target: c.name, Detail: "notify by " + c.name}
		switch {
		case inc.Severity.Rank() < c.min.Rank():
		case stale != "":
			skip(tx, inc, a, stale)
		default:
			c.lane.enqueue(tx, item{actionRef: add(tx, inc, a)}, min(gather, p.Notify.Fold))
		}
	}
}

// alert tells every channel of a problem, whatever the incident's severity.
func (p *Planner) alert(tx *store.Tx, inc *incident.Incident, problem string) {
	for _, c := range p.channels() {
		ref := add(tx, inc, incident.Action{Kind: incident.Notify, Target: c.name, Detail: "report a problem by " + c.name})
		c.lane.enqueue(tx, item{actionRef: ref, Problem: problem}, min(gather, p.Notify.Fold))
	}
}

// outgoing is the notice that a lane is sending. It is stored first, so that a
// second try is the same message.
type outgoing struct {
	ID    string `json:"id"`
	Items []item `json:"items"`
}

func (w *Worker) notices(notifier Notifier) handler {
	return func(ctx context.Context, r *run) (outcome, error) {
		key := "outgoing/" + string(r.Lane)
		sending, err := w.nextNotice(ctx, r, key)
		if err != nil || len(sending.Items) == 0 {
			return outcome{}, err
		}
		if err := inChunks(ctx, r, sending.Items, func(tx *store.Tx, it item) {
			if inc, _ := it.find(tx); inc != nil && inc.Withdrawn != "" && it.Problem == "" {
				it.set(tx, incident.Skipped, "the incident was withdrawn")
			}
			it.start(tx)
		}); err != nil {
			return outcome{}, err
		}
		notice, err := w.compose(ctx, sending)
		if err != nil {
			return outcome{}, err
		}
		var failure error
		if notifier == nil {
			failure = &SkipError{"the channel is no longer set up"}
		} else if len(notice.Items) > 0 {
			failure = notifier.Notify(ctx, notice)
		}
		over := true
		if err := inChunks(context.WithoutCancel(ctx), r, sending.Items, func(tx *store.Tx, it item) {
			if it.open(tx) && !w.settle(tx, it.actionRef, failure, sending.Items[len(sending.Items)-1].At.Add(patience)) {
				over = false
				return
			}
			tx.Delete(r.Lane.itemKey(it))
		}); err != nil || !over {
			return outcome{}, cmp.Or(err, failure)
		}
		next := w.DB.Now().Add(w.Notify.Fold)
		return outcome{next, next}, r.update(ctx, func(tx *store.Tx) { tx.Delete(key) })
	}
}

func (w *Worker) nextNotice(ctx context.Context, r *run, key string) (*outgoing, error) {
	sending, found, err := store.Read[outgoing](ctx, w.DB, key)
	if err != nil || found {
		return sending, err
	}
	sending.Items, err = store.List[item](ctx, w.DB, store.ListQuery{List: r.Lane.itemList(), Limit: maxItems})
	if err != nil || len(sending.Items) == 0 {
		return sending, err
	}
	sending.ID = login.Hash(string(r.Lane), sending.Items[0].Action)
	return sending, r.update(ctx, func(tx *store.Tx) { store.Put(tx, key, sending, store.Options{}) })
}

func (w *Worker) compose(ctx context.Context, sending *outgoing) (Notice, error) {
	notice := Notice{ID: sending.ID}
	err := w.DB.View(ctx, func(tx *store.Tx) error {
		for _, it := range sending.Items {
			if it.open(tx) {
				inc := tx.Incident(it.Incident)
				notice.Items = append(notice.Items, NoticeItem{*inc, it.Problem, w.Advice(inc.Rule)})
			}
		}
		return nil
	})
	slices.SortStableFunc(notice.Items, func(a, b NoticeItem) int {
		return b.Incident.Severity.Rank() - a.Incident.Severity.Rank()
	})
	return notice, err
}

// inChunks calls fn for each value, in transactions of the run, until ctx ends.
func inChunks[T any](ctx context.Context, r *run, values []T, fn func(*store.Tx, T)) error {
	for part := range slices.Chunk(values, r.db.BatchSize()) {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := r.update(ctx, func(tx *store.Tx) {
			for _, value := range part {
				fn(tx, value)
			}
		}); err != nil {
			return err
		}
	}
	return nil
}
