// Package simulate tries the login gate against made-up traffic. Start at [Run].
// [Plan.Traffic] makes the traffic, and [History] shows how often owners
// would have been asked, for a site's real logins.
//
// It talks only to instances that it has started itself, on loopback.
package simulate

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/knockwatch/knockwatch/internal/app/server"
	"github.com/knockwatch/knockwatch/internal/config"
)

// Options says what to simulate.
type Options struct {
	Plan
	// Only the risk and rules of Settings are used: a simulation must not
	// reach the stores, the people or the AWS account of a real one.
	Settings *config.Config
	// Chromium is the browser for the bots that need one, or empty for none.
	Chromium string
	// Progress is called with messages for the user.
	Progress func(string)
}

// Simulation is a finished run, whose adaptive instance still answers until it is closed.
type Simulation struct {
	Report
	site *instance
}

// Run starts an instance for each model, and sends both the same traffic.
func Run(ctx context.Context, o Options) (_ *Simulation, err error) {
	traffic := o.Traffic(time.Now().UTC().Add(-time.Minute))
	if len(traffic) == 0 {
		return nil, errors.New("nobody signed in; simulate more accounts or more days")
	}
	points, err := start(ctx, o.Settings, Points, traffic[0].Time)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, points.close()) }()
	site, err := start(ctx, o.Settings, Adaptive, traffic[0].Time)
	if err != nil {
		return nil, err
	}
	s := &Simulation{site: site, Report: Report{
		Note: simulated, Plan: &o.Plan, Logins: len(traffic), Scores: []*Score{NewScore(Points), NewScore(Adaptive), scoreNewBrowser(traffic)},
	}}
	if err := s.play(ctx, o, traffic, points); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

func (s *Simulation) play(ctx context.Context, o Options, traffic []Login, points *instance) (err error) {
	o.Progress("sending " + number(len(traffic)) + " logins to each of two instances on loopback")
	group, groupCtx := errgroup.WithContext(ctx)
	group.Go(func() error { return points.play(groupCtx, traffic, s.Scores[0]) })
	group.Go(func() error { return s.site.play(groupCtx, traffic, s.Scores[1]) })
	if err := group.Wait(); err != nil {
		return err
	}
	if s.Campaigns, err = s.site.campaigns(ctx); err != nil {
		return err
	}
	o.Progress("signing in to the portal")
	s.Portal, err = s.site.visitPortal(ctx, o)
	return err
}

// SetupLink returns a one-time link that creates an admin and opens the dashboard.
func (s *Simulation) SetupLink(ctx context.Context) (string, error) {
	return server.Accounts(s.site.App).SetupLink(ctx)
}

// Close stops the instance. Nothing of it is kept.
func (s *Simulation) Close() error { return s.site.close() }
