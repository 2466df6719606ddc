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

const limitExceeded = "LimitExceeded"

func (c *Client) sessionsPolicy() string { return c.settings.PolicyName + "-sessions" }

// Deny implements [API]. It fails if there is no room for even the first network
// to spare, because sparing none would shut the owner out.
func (c *Client) Deny(ctx context.Context, user User, d Denial) (spared int, err error) {
	api, err := c.sdkFor(ctx, user)
	if err != nil {
		return 0, err
	}
	if spared = len(d.Spare); spared > 1 {
		spared = howManyFit(d, c.room(ctx, api, user))
	}
	for {
		err = put(ctx, api, user, c.settings.PolicyName, lockPolicy(d, d.Spare[:spared]))
		if spared <= 1 || awscall.Code(err) != limitExceeded {
			return spared, err
		}
		spared /= 2
	}
}

// room returns how large the lock's policy can be. It ignores policies that it cannot
// read; if the result is then too large, IAM refuses and Deny tries a smaller one.
func (c *Client) room(ctx context.Context, api *sdk.Client, user User) int {
	room, reserved := maxSize, 0
	if c.settings.RevokeSessions {
		reserved = size(revokePolicy(time.Time{}, time.Time{}))
	}
	for pages := sdk.NewListUserPoliciesPaginator(api, &sdk.ListUserPoliciesInput{UserName: &user.Name}); pages.HasMorePages(); {
		page, err := pages.NextPage(ctx)
		if err != nil {
			break
		}
		for _, name := range page.PolicyNames {
			if strings.EqualFold(name, c.settings.PolicyName) || (reserved > 0 && strings.EqualFold(name, c.sessionsPolicy())) {
				continue
			}
			if out, err := api.GetUserPolicy(ctx, &sdk.GetUserPolicyInput{UserName: &user.Name, PolicyName: &name}); err == nil {
				document, _ := url.PathUnescape(aws.ToString(out.PolicyDocument))
				room -= size(document)
			}
		}
	}
	return room - reserved
}

func put(ctx context.Context, api *sdk.Client, user User, name, policy string) error {
	_, err := api.PutUserPolicy(ctx, &sdk.PutUserPolicyInput{UserName: &user.Name, PolicyName: &name, PolicyDocument: &policy})
	err = explainChange("iam:PutUserPolicy", user, err)
	if awscall.Code(err) == limitExceeded {
		return respond.Permanent("the user's inline policies are full: %d of their %d characters must be free, "+
			"so move some to a managed policy (%w)", size(policy), maxSize, err)
	}
	return err
}

// RevokeSessions implements [API].
func (c *Client) RevokeSessions(ctx context.Context, user User, issuedBefore, end time.Time) error {
	api, err := c.sdkFor(ctx, user)
	if err != nil {
		return err
	}
	return put(ctx, api, user, c.sessionsPolicy(), revokePolicy(issuedBefore, end))
}

// Undeny implements [API].
func (c *Client) Undeny(ctx context.Context, user User) error {
	return c.remove(ctx, user, c.settings.PolicyName)
}

// ClearRevocation implements [API].
func (c *Client) ClearRevocation(ctx context.Context, user User) error {
	return c.remove(ctx, user, c.sessionsPolicy())
}

func (c *Client) remove(ctx context.Context, user User, policy string) error {
	api, err := c.sdkFor(ctx, user)
	if err != nil {
		return err
	}
	_, err = api.DeleteUserPolicy(ctx, &sdk.DeleteUserPolicyInput{UserName: &user.Name, PolicyName: &policy})
	return explainRemoval("iam:DeleteUserPolicy", err)
}
