package app

import (
	"strings"

	"github.com/knockwatch/knockwatch/internal/config"
	"github.com/knockwatch/knockwatch/internal/source/cloudwatch"
	"github.com/knockwatch/knockwatch/internal/source/s3"
)

// Paths are the inputs to read, by kind.
type Paths struct {
	Files     []string
	Buckets   []s3.Object
	LogGroups []string
}

// SplitPaths separates files, S3 prefixes and log groups. Its error is [config.Faults].
func SplitPaths(paths []string) (Paths, error) {
	var p Paths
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
		return Paths{}, faults
	}
	return p, nil
}
