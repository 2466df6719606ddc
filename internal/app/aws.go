package app

import (
	"context"
	"fmt"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	awsconfig "github.com/aws/aws-sdk-go-v2/config"

	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/source/cloudwatch"
	"github.com/knockwatch/knockwatch/internal/source/s3"
)

// LoadAWS gives a configuration even when AWS's files are broken. Each call then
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

// Places are paths, by their kind.
type Places struct {
	Files     []string
	Buckets   []s3.Object
	LogGroups []string
}

// SortPaths tells the kinds apart. Its error is [config.Faults].
func SortPaths(paths []string) (Places, error) {
	var p Places
	var faults config.Faults
	for _, path := range paths {
		var err error
		switch {
		case strings.HasPrefix(path, s3.Scheme):
			var prefix s3.Object
			prefix, err = s3.ParsePath(path)
			p.Buckets = append(p.Buckets, prefix)
		case strings.HasPrefix(path, cloudwatch.Scheme):
			var group string
			group, err = cloudwatch.ParsePath(path)
			p.LogGroups = append(p.LogGroups, group)
		default:
			p.Files = append(p.Files, path)
		}
		if err != nil {
			faults = append(faults, "paths: "+err.Error())
		}
	}
	if faults != nil {
		return Places{}, faults
	}
	return p, nil
}
