// Package app wires the parts together. [New] builds the pipeline that every
// command shares; [App.Scan] and package server run it. It links no database
// and no pages, so that the Lambda need not.
package app

import (
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/knockwatch/knockwatch/internal/cases"
	"github.com/knockwatch/knockwatch/internal/casestore"
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/enrich"
	"github.com/knockwatch/knockwatch/internal/people"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/block"
	"github.com/knockwatch/knockwatch/internal/respond/iam"
	"github.com/knockwatch/knockwatch/internal/respond/lock"
	"github.com/knockwatch/knockwatch/internal/respond/mail"
	"github.com/knockwatch/knockwatch/internal/respond/notice"
	"github.com/knockwatch/knockwatch/internal/risk"
	"github.com/knockwatch/knockwatch/internal/source"
	"github.com/knockwatch/knockwatch/internal/source/applog"
	"github.com/knockwatch/knockwatch/internal/stats"
	"github.com/knockwatch/knockwatch/internal/store"
)

// App is the pipeline on one store.
type App struct {
	Config *config.Config
	Log    *slog.Logger
	DB     *store.DB
	Engine *engine.Engine
	Gate   *risk.Gate
	Cases  *casestore.Store
	Stats  stats.Keeper
	Queue  *respond.Queue
	Blocks *block.List
	Locks  *lock.Locks
	Owners *notice.Owners
	// IAM is one of the providers in Locks.
	IAM *iam.Provider

	// AWS returns the AWS configuration, which is loaded on the first call.
	AWS func() aws.Config

	formats   *applog.Formats
	enricher  *enrich.Enricher
	mailer    *mail.Client
	mailerErr error
	notices   *notice.Notices
	people    *people.Directory
}

// New builds the pipeline, which owns backend from then on. If a file named in the
// settings cannot be used, the error is [config.Faults].
func New(cfg *config.Config, backend store.Backend, log *slog.Logger, now func() time.Time) (*App, error) {
	formats, formatsErr := applog.Compile(cfg.Logs, cfg.TrustedProxies)
	enricher, err := enrich.Open(cfg.Geo)
	if err := errors.Join(formatsErr, err); err != nil {
		backend.Close()
		return nil, config.AsFaults(err)
	}
	a := &App{Config: cfg, Log: log, DB: store.New(backend, now), AWS: sync.OnceValue(LoadAWS), formats: formats, enricher: enricher}
	a.Stats = stats.Keeper{DB: a.DB, Retention: cfg.Retention}
	a.Cases = &casestore.Store{DB: a.DB, Setting: a.caseSetting, Allow: cfg.Allow, Proxies: cfg.TrustedProxies}
	a.people = &people.Directory{People: cfg.People, Domains: cfg.PeopleDomains, PortalApp: cfg.Portal.App}
	a.Cases.Person = a.people.Person
	a.Cases.Later = scheduleBacklog
	a.wireResponders()
	a.Cases.Enforced = a.Blocks.EnforcedFor
	a.Gate = &risk.Gate{Config: cfg.Risk, Allow: cfg.Allow, Proxies: cfg.TrustedProxies, Site: func() string { return cfg.URL }}
	a.Engine = engine.New(&engine.Parts{
		DB:          a.DB,
		Detector:    detect.New(cfg.Rules, cfg.Allow, cfg.TrustedProxies),
		Responses:   a.Queue,
		Blocks:      a.Blocks,
		Cases:       a.Cases,
		Gate:        a.Gate,
		Enrich:      enricher.Enrich,
		Retention:   cfg.Retention,
		KnownFor:    a.Locks.KnownFor,
		IncidentURL: a.incidentURL,
		Log:         log,
	})
	return a, nil
}

func (a *App) caseSetting() cases.Setting {
	return cases.Setting{URL: a.Config.URL, PortalApp: a.Config.Portal.App, DryRun: a.Queue.DryRun}
}

func (a *App) incidentURL(id string) string {
	if a.Config.URL == "" {
		return ""
	}
	return a.Config.URL + "/admin/incidents/" + id
}

// Reader returns a log reader. It calls note with each assumption that it makes.
func (a *App) Reader(year int, note func(string)) *source.Reader {
	return source.NewReader(source.Options{Logs: a.formats, Zone: a.Config.Zone(), Year: year, Now: a.DB.Now, Note: note})
}

// Close closes the store and the geography files.
func (a *App) Close() error { return errors.Join(a.DB.Close(), a.enricher.Close()) }

// Credits lists the attributions that pages with geolocation data must show.
func (a *App) Credits() []enrich.Credit { return a.enricher.Credits() }
