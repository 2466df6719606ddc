// Package lambda is Knockwatch as an AWS Lambda function: the same pipeline as
// the server's, on DynamoDB and AWS's timers. Start at [Handler.Invoke], which
// recognizes events by their shape.
package lambda

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/dynamodb"

	"github.com/knockwatch/knockwatch/internal/app"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/feed"
	"github.com/knockwatch/knockwatch/internal/incident"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/apigw"
	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/respond/identitystore"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/respond/scheduler"
	"github.com/knockwatch/knockwatch/internal/store"
	"github.com/knockwatch/knockwatch/internal/store/dynamo"
)

// Handler answers invocations. Any number of them can share a table.
type Handler struct {
	*app.App
	intake      *app.Intake
	worker      *respond.Worker
	connections apigw.Connections
	pusher      *apigw.Pusher // nil without aws.websocket.endpoint

	preparing sync.Mutex
	prepared  bool
}

// New reads the settings from environ, and logs to out.
func New(ctx context.Context, environ []string, out io.Writer) (*Handler, error) {
	cfg, err := config.LoadShort(environ)
	if err != nil {
		return nil, err
	}
	if cfg.DynamoTable() == "" {
		return nil, errors.New("set KNOCKWATCH_STORE to dynamodb://TABLE, the table that holds the function's state; " + dynamo.HowToCreate)
	}
	cannotAsk := cfg.Notify.Owners && cfg.URL == ""
	if cannotAsk {
		cfg.Notify.Owners = false
	}
	cfg.URL = cmp.Or(cfg.URL, "http://"+cfg.Listen) // links point at a "knockwatch serve" on the same table
	cloud := app.LoadAWS()
	tables := cfg.AWS.Tables
	backend, err := dynamo.Open(ctx, cloud, app.DynamoOptions(cfg))
	if err != nil {
		return nil, err
	}
	a, err := app.New(cfg, backend, slog.New(slog.NewJSONHandler(out, &slog.HandlerOptions{Level: cfg.Level()})), time.Now)
	if err != nil {
		return nil, err
	}
	a.AWS = func() aws.Config { return cloud }
	for _, caution := range cfg.Cautions() {
		a.Log.Warn(caution)
	}
	if cannotAsk {
		a.Log.Warn("notify.owners is ignored, because url does not name a server that shows the answer page; operators are told at once")
	}
	worker, err := a.Worker()
	if err != nil {
		return nil, err
	}
	h := &Handler{App: a, worker: worker, connections: apigw.InStore{DB: a.DB}}
	h.intake = a.Intake(a.Reader(0, h.note))
	if tables.IdentityCenter != "" && cfg.IdentityCenter.StoreID != "" {
		h.intake.Hints = userIDs{identitystore.New(a.AWS, cfg.IdentityCenter), a.Log}.identify
	}
	h.scheduleUnlocks()
	if tables.Connections != "" {
		h.connections = apigw.InTable{Client: dynamodb.NewFromConfig(cloud), Name: tables.Connections, Now: a.DB.Now}
	}
	if endpoint := cfg.AWS.WebSocket.Endpoint; endpoint != "" {
		h.pusher = &apigw.Pusher{DB: a.DB, Connections: h.connections, AWS: cloud, Endpoint: endpoint, Log: a.Log}
	}
	return h, nil
}

func (h *Handler) note(text string) { h.Log.Warn(text) }

func (h *Handler) scheduleUnlocks() {
	cfg := h.Config.AWS.Scheduler
	if cfg.RoleARN == "" {
		return
	}
	schedules := &scheduler.Schedules{AWS: h.AWS(), RoleARN: cfg.RoleARN, TargetARN: cfg.TargetARN, Group: cfg.Group, Log: h.Log}
	schedules.AWS.Region = cmp.Or(cfg.Region, schedules.AWS.Region)
	plain := h.IAM.API
	h.IAM.API = func(policyName string) iam.API { return schedules.Before(plain(policyName)) }
}

// result is the response to every event whose sender does not expect a special one.
type result struct {
	app.Tally
	Notes []string `json:"notes,omitempty"`
	// Addresses are those that an alarm's errors brought to the threshold.
	Addresses []address `json:"addresses,omitempty"`
}

// invocation is the work on one event.
type invocation struct {
	*Handler
	result
	// due is set when actions may be due that this invocation did not store.
	due      bool
	sweeping bool
	// lifting lists the locks that must be gone when the invocation ends.
	lifting []lock.Lock
}

// Invoke handles one event, and carries out the actions that are due before it
// returns. An event that it does not recognize is an error that says why.
func (h *Handler) Invoke(ctx context.Context, payload []byte) ([]byte, error) {
	if err := h.prepare(ctx); err != nil {
		return nil, err
	}
	changed := h.DB.Changed()
	in := &invocation{Handler: h}
	reading, stopReading := partOfDeadline(ctx, 0.7)
	defer stopReading()
	answer, err := in.dispatch(reading, payload)

	// An ordinary login stores no action, so the queues need not be read. A
	// duplicate may be the retry of an invocation that died before its actions.
	select {
	case <-changed:
		in.due = true
	default:
	}
	if in.due || in.Duplicates > 0 {
		acting, stopActing := partOfDeadline(ctx, 0.9)
		defer stopActing()
		in.runActions(acting)
		err = errors.Join(err, in.confirmUnlocks(ctx))
	}
	if in.sweeping {
		h.rollUp(ctx)
		h.housekeep(ctx)
	}
	if err != nil {
		return nil, err
	}
	return json.Marshal(answer)
}

// rollUp updates the dashboard's figures. It runs after the actions, and can be interrupted safely.
func (h *Handler) rollUp(ctx context.Context) {
	ctx, stop := partOfDeadline(ctx, 0.25)
	defer stop()
	if err := h.Stats.RollUp(ctx); err != nil && ctx.Err() == nil {
		h.Log.Error("cannot roll up the figures", "error", err)
	}
}

// housekeep does what a server does on timers. The next sweep sends what it queues.
func (h *Handler) housekeep(ctx context.Context) {
	ctx, stop := partOfDeadline(ctx, 0.5)
	defer stop()
	if err := h.SendReports(ctx); err != nil {
		h.Log.Error("cannot send the digest or watch for silent sources", "error", err)
	}
	if err := h.Prune(ctx); err != nil && ctx.Err() == nil {
		h.Log.Error("cannot prune the store", "error", err)
	}
}

// partOfDeadline returns a context with a fraction of the remaining time, to leave some for later steps.
func partOfDeadline(ctx context.Context, part float64) (context.Context, context.CancelFunc) {
	if deadline, ok := ctx.Deadline(); ok {
		return context.WithTimeout(ctx, time.Duration(part*float64(time.Until(deadline))))
	}
	return context.WithCancel(ctx)
}

// runActions never fails the event: the actions are stored, and the sweep finds what is left.
func (h *Handler) runActions(ctx context.Context) {
	err := h.worker.Flush(ctx, func() {
		if err := h.publish(ctx); err != nil {
			h.Log.Error("cannot send the feed", "error", err)
		}
	})
	if err != nil {
		h.Log.Error("some actions are left for the sweep", "error", err)
	}
}

// publish sends the feed's new updates to the connections and to the log.
func (h *Handler) publish(ctx context.Context) error {
	var err error
	if h.pusher != nil {
		err = h.pusher.Push(ctx)
	}
	return errors.Join(err, h.logUpdates(ctx))
}

// logUpdates logs the updates that no handler has logged yet.
func (h *Handler) logUpdates(ctx context.Context) error {
	const key, maxBacklog = "lambda/logged", 1000
	head, err := feed.Head(ctx, h.DB)
	if err != nil {
		return err
	}
	cursor, err := store.Do(ctx, h.DB, func(tx *store.Tx) (uint64, error) {
		logged, _ := store.Get[uint64](tx, key)
		if *logged < head {
			store.Put(tx, key, &head, store.Options{})
		}
		return max(*logged, head-min(head, maxBacklog)), nil
	})
	for err == nil && cursor < head {
		var updates []incident.Update
		updates, cursor, err = feed.Read(ctx, h.DB, cursor)
		for _, u := range updates {
			if n, _ := strconv.ParseUint(u.Cursor, 10, 64); n <= head {
				h.LogUpdate(ctx, u)
			}
		}
	}
	return err
}
