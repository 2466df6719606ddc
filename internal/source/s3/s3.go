// Package s3 reads logs from Amazon S3: once with [Client.Scan], as they arrive
// with a [Follower], or those that a notification names, with [ParseNotification] and
// [Client.Read].
package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/smithy-go"

	"github.com/knockwatch/knockwatch/internal/source"
)

// Scheme begins the path of a bucket.
const Scheme = "s3://"

// Object is an object or, for a listing, the prefix of some.
type Object struct {
	Bucket, Key string
	// ETag and Modified are set only by a listing.
	ETag     string
	Modified time.Time
}

// ParsePath reads "s3://bucket/prefix".
func ParsePath(path string) (Object, error) {
	bucket, key, _ := strings.Cut(strings.TrimPrefix(path, Scheme), "/")
	if bucket == "" {
		return Object{}, fmt.Errorf("%s names no bucket; write it like s3://my-trail/AWSLogs/", path)
	}
	return Object{Bucket: bucket, Key: key}, nil
}

func (o Object) String() string { return Scheme + o.Bucket + "/" + o.Key }

// holdsLogs reports false for objects whose key shows that they are not logs.
func (o Object) holdsLogs() bool {
	return !strings.HasSuffix(o.Key, "/") && !strings.Contains("/"+o.Key, "/CloudTrail-Digest/")
}

// Client reaches buckets in any Region. It is safe for concurrent use.
type Client struct {
	api     *s3.Client
	reader  *source.Reader
	regions sync.Map // by bucket, for those that are not in the default Region
}

// New returns a Client that hands objects to reader.
func New(cfg aws.Config, reader *source.Reader) *Client {
	return &Client{reader: reader, api: s3.NewFromConfig(cfg, func(o *s3.Options) {
		o.Region = cmp.Or(o.Region, "us-east-1") // which redirects to any bucket's Region
		o.UsePathStyle = o.BaseEndpoint != nil   // other servers have no host name for each bucket
		o.DisableLogOutputChecksumValidationSkipped = true
	})}
}

// inRegion makes a call, and repeats it if the bucket turns out to be in another Region.
func inRegion[T any](c *Client, bucket string, call func(func(*s3.Options)) (T, error)) (T, error) {
	region := c.api.Options().Region
	if known, ok := c.regions.Load(bucket); ok {
		region = known.(string)
	}
	there := func(o *s3.Options) { o.Region = region }
	result, err := call(there)
	if failed, ok := errors.AsType[*awshttp.ResponseError](err); ok && failed.Response != nil && failed.Response.Response != nil {
		if right := failed.Response.Header.Get("X-Amz-Bucket-Region"); right != "" && right != region {
			region = right
			c.regions.Store(bucket, right)
			result, err = call(there)
		}
	}
	// The SDK's text has request ids, which would make each failure look new.
	if apiErr, ok := errors.AsType[smithy.APIError](err); ok {
		err = apiErr
	}
	return result, err
}

// Read is [source.Reader.Read] for one object. It skips CloudTrail's digests.
func (c *Client) Read(ctx context.Context, o Object, sink source.Sink) (source.Stats, error) {
	if !o.holdsLogs() {
		return source.Stats{}, nil
	}
	got, err := inRegion(c, o.Bucket, func(region func(*s3.Options)) (*s3.GetObjectOutput, error) {
		return c.api.GetObject(ctx, &s3.GetObjectInput{Bucket: &o.Bucket, Key: &o.Key}, region)
	})
	if err != nil {
		return source.Stats{}, err
	}
	defer got.Body.Close()
	return c.reader.Read(ctx, source.Input{Name: o.String(), ModTime: aws.ToTime(got.LastModified), Reader: got.Body}, sink)
}

// list calls found for each object under the prefix, in the order of their keys.
// After each page, skipTo may name a later key to continue from.
func (c *Client) list(ctx context.Context, under Object, skipTo func(last string) string, found func(Object)) error {
	in := &s3.ListObjectsV2Input{Bucket: &under.Bucket, Prefix: &under.Key}
	for {
		page, err := inRegion(c, under.Bucket, func(region func(*s3.Options)) (*s3.ListObjectsV2Output, error) {
			return c.api.ListObjectsV2(ctx, in, region)
		})
		if err != nil {
			return fmt.Errorf("list the objects: %w", err)
		}
		last := ""
		for _, item := range page.Contents {
			last = aws.ToString(item.Key)
			if o := (Object{under.Bucket, last, aws.ToString(item.ETag), aws.ToTime(item.LastModified)}); o.holdsLogs() {
				found(o)
			}
		}
		in.ContinuationToken, in.StartAfter = page.NextContinuationToken, nil
		if aws.ToString(in.ContinuationToken) == "" {
			return nil
		}
		if skipTo != nil {
			if ahead := skipTo(last); ahead > last {
				in.ContinuationToken, in.StartAfter = nil, &ahead
			}
		}
	}
}
