package iam

import (
	"context"
	"net/url"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/iam"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/awscall"
)

const full = "LimitExceeded"

func (c *Client) sessionsPolicy() string { return c.settings.PolicyName + "-sessions" }

// Deny implements [respond.IAM]. With no room for even the first network to
// spare it fails, because sparing none would shut the owner out.
func (c *Client) Deny(ctx context.Context, user respond.IAMUser, d respond.Denial) (spared int, err error) {
	api, err := c.reach(ctx, user)
	if err != nil {
		return 0, err
	}
	if spared = len(d.Spare); spared > 1 {
		spared = fitting(d, c.room(ctx, api, user))
	}
	for {
		err = put(ctx, api, user, c.settings.PolicyName, lockPolicy(d, d.Spare[:spared]))
		if spared <= 1 || awscall.Code(err) != full {
			return spared, err
		}
		spared /= 2
	}
}

// room tells how large the lock's policy can be. What it cannot read it leaves
// out, and IAM's refusal then has the last word.
func (c *Client) room(ctx context.Context, api *sdk.Client, user respond.IAMUser) int {
	room, kept := maxSize, 0
	if c.settings.RevokeSessions {
		kept = size(revokePolicy(time.Time{}, time.Time{}))
	}
	for pages := sdk.NewListUserPoliciesPaginator(api, &sdk.ListUserPoliciesInput{UserName: &user.Name}); pages.HasMorePages(); {
		page, err := pages.NextPage(ctx)
		if err != nil {
			break
		}
		for _, name := range page.PolicyNames {
			if strings.EqualFold(name, c.settings.PolicyName) || kept > 0 && strings.EqualFold(name, c.sessionsPolicy()) {
				continue
			}
			if out, err := api.GetUserPolicy(ctx, &sdk.GetUserPolicyInput{UserName: &user.Name, PolicyName: &name}); err == nil {
				document, _ := url.PathUnescape(aws.ToString(out.PolicyDocument))
				room -= size(document)
			}
		}
	}
	return room - kept
}

func put(ctx context.Context, api *sdk.Client, user respond.IAMUser, name, policy string) error {
	_, err := api.PutUserPolicy(ctx, &sdk.PutUserPolicyInput{UserName: &user.Name, PolicyName: &name, PolicyDocument: &policy})
	if err = changing("iam:PutUserPolicy", user, err); awscall.Code(err) == full {
		return awscall.Permanent("the user's inline policies are full: %d of their %d characters must be free, so move some to a managed policy (%w)",
			size(policy), maxSize, err)
	}
	return err
}

// RevokeSessions implements [respond.IAM].
func (c *Client) RevokeSessions(ctx context.Context, user respond.IAMUser, issuedBefore, end time.Time) error {
	api, err := c.reach(ctx, user)
	if err != nil {
		return err
	}
	return put(ctx, api, user, c.sessionsPolicy(), revokePolicy(issuedBefore, end))
}

// Undeny implements [respond.IAM].
func (c *Client) Undeny(ctx context.Context, user respond.IAMUser) error {
	return c.remove(ctx, user, c.settings.PolicyName)
}

// ClearRevocation implements [respond.IAM].
func (c *Client) ClearRevocation(ctx context.Context, user respond.IAMUser) error {
	return c.remove(ctx, user, c.sessionsPolicy())
}

func (c *Client) remove(ctx context.Context, user respond.IAMUser, policy string) error {
	api, err := c.reach(ctx, user)
	if err != nil {
		return err
	}
	_, err = api.DeleteUserPolicy(ctx, &sdk.DeleteUserPolicyInput{UserName: &user.Name, PolicyName: &policy})
	return removing("iam:DeleteUserPolicy", err)
}
