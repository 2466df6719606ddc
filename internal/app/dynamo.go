package app

import (
	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/store/dynamo"
)

// DynamoOptions names the tables of a dynamodb:// store.
func DynamoOptions(cfg *config.Config) dynamo.Options {
	tables := cfg.AWS.Tables
	return dynamo.Options{
		Table: cfg.DynamoTable(), IncidentTable: tables.Incidents, KnownTable: tables.Known, CounterTable: tables.Counters,
		IdentityTable: tables.IdentityCenter, IdentityWindow: cfg.Rules.Get(detect.IdentityCenterFailures).Window,
	}
}
