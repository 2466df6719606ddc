package app

import (
	"context"
	"fmt"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"

	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/store/dynamo"
)

// LoadAWS returns a configuration even when AWS's files are broken. Each call then
// fails with the cause, which shows on the action, and detection carries on.
func LoadAWS() aws.Config {
	cfg, err := awsconfig.LoadDefaultConfig(context.Background())
	if err != nil {
		cfg.Credentials = aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
			return aws.Credentials{}, fmt.Errorf("load the AWS configuration: %w", err)
		})
	}
	return cfg
}

// DynamoOptions names the tables of a dynamodb:// store.
func DynamoOptions(cfg *config.Config) dynamo.Options {
	tables := cfg.AWS.Tables
	return dynamo.Options{
		Table: cfg.DynamoTable(), IncidentTable: tables.Incidents, KnownTable: tables.Known, CounterTable: tables.Counters,
		IdentityTable: tables.IdentityCenter, IdentityWindow: cfg.Rules.Get(detect.IdentityCenterFailures).Window,
	}
}
