package waf

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/wafv2"
	"github.com/aws/aws-sdk-go-v2/service/wafv2/types"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/awscall"
)

// WAF's fixed quotas are 10,000 entries a set, and one update and five reads a second.
const (
	setCapacity = 10_000
	updateGap   = 1050 * time.Millisecond
	readGap     = 210 * time.Millisecond
)

// Client writes to the configured sets.
type Client struct {
	settings       Config
	config         aws.Config
	api            *wafv2.Client
	reads, updates rateLimit
}

// New makes no call to AWS.
func New(config aws.Config, settings Config) *Client {
	region := ""
	if settings.Scope == string(types.ScopeCloudfront) {
		region = "us-east-1"
	}
	config = awscall.Configure(config, region, "")
	return &Client{settings: settings, config: config, api: wafv2.NewFromConfig(config)}
}

// rateLimit spaces calls out.
type rateLimit struct {
	mu   sync.Mutex
	next time.Time
}

func (p *rateLimit) wait(ctx context.Context) error {
	p.mu.Lock()
	left := time.Until(p.next)
	p.mu.Unlock()
	select {
	case <-time.After(left):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *rateLimit) delay(gap time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.next = time.Now().Add(gap)
}

// family is the sets of one IP version.
type family struct {
	version types.IPAddressVersion
	sets    []string // each NAME/ID
}

func (c *Client) families() []family {
	return []family{{types.IPAddressVersionIpv4, c.settings.IPv4Sets}, {types.IPAddressVersionIpv6, c.settings.IPv6Sets}}
}

func (c *Client) get(ctx context.Context, set string, version types.IPAddressVersion) (*wafv2.GetIPSetOutput, error) {
	if err := c.reads.wait(ctx); err != nil {
		return nil, err
	}
	defer c.reads.delay(readGap)
	name, id, _ := strings.Cut(set, "/")
	out, err := c.api.GetIPSet(ctx, &wafv2.GetIPSetInput{Name: &name, Id: &id, Scope: types.Scope(c.settings.Scope)})
	switch {
	case awscall.Code(err) == "WAFNonexistentItemException" || (err == nil && out.IPSet == nil):
		return nil, respond.Permanent("there is no IP set %s of scope %s in %s; check respond.waf.scope and AWS_REGION",
			set, c.settings.Scope, c.config.Region)
	case err != nil:
		return nil, fmt.Errorf("IP set %s: %w", name, awscall.Explain("wafv2:GetIPSet", err))
	case cmp.Or(out.IPSet.IPAddressVersion, version) != version:
		return nil, respond.Permanent("IP set %s holds %s, so it does not belong in respond.waf.%s_sets",
			name, out.IPSet.IPAddressVersion, strings.ToLower(string(version)))
	}
	return out, nil
}

// put replaces the entries of a set as it was read. The SDK must not retry: after a
// hidden first try, a stale token would no longer prove that nothing was written.
func (c *Client) put(ctx context.Context, set string, read *wafv2.GetIPSetOutput, entries []string) error {
	defer c.updates.delay(updateGap)
	name, id, _ := strings.Cut(set, "/")
	in := &wafv2.UpdateIPSetInput{Name: &name, Id: &id, Scope: types.Scope(c.settings.Scope), LockToken: read.LockToken, Addresses: entries}
	if aws.ToString(read.IPSet.Description) != "" {
		in.Description = read.IPSet.Description
	}
	if _, err := c.api.UpdateIPSet(ctx, in, func(o *wafv2.Options) { o.Retryer = aws.NopRetryer{} }); err != nil {
		return fmt.Errorf("IP set %s: %w", name, awscall.Explain("wafv2:UpdateIPSet", err))
	}
	return nil
}

// Check tests that each set can be read and written.
func (c *Client) Check(ctx context.Context) (results []respond.CheckResult) {
	for _, f := range c.families() {
		for _, set := range f.sets {
			out, err := c.get(ctx, set, f.version)
			if err != nil {
				results = append(results, respond.CheckResult{What: "IP set " + set + " can be read", Err: err})
				continue
			}
			results = append(results,
				respond.CheckResult{What: fmt.Sprintf("IP set %s can be read, and has %d of %d entries", set, len(out.IPSet.Addresses), setCapacity)},
				awscall.Allowed(ctx, c.config, aws.ToString(out.IPSet.ARN), "wafv2:UpdateIPSet"))
		}
	}
	return results
}
