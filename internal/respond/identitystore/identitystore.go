// Package identitystore finds the mail addresses of Identity Center users.
// [Client] implements [respond.Directory].
package identitystore

import (
	"context"
	"errors"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/identitystore"
	"github.com/aws/aws-sdk-go-v2/service/identitystore/document"
	"github.com/aws/aws-sdk-go-v2/service/identitystore/types"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/awscall"
)

var errNoUser error = &respond.SkipError{Reason: "the Identity Store has no such user"}

// Client reads one Identity Store.
type Client struct {
	store string
	api   *sdk.Client
}

// New calls nothing.
func New(config aws.Config, settings respond.IdentityCenterConfig) *Client {
	return &Client{settings.StoreID, sdk.NewFromConfig(awscall.Reach(config, settings.Region, settings.RoleARN))}
}

// Email implements [respond.Directory].
func (c *Client) Email(ctx context.Context, user login.Principal) (string, error) {
	if user.UserID != "" {
		if address, err := c.describe(ctx, user.UserID); !errors.Is(err, errNoUser) {
			return address, err
		}
	}
	if user.User == "" {
		return "", errNoUser
	}
	id, err := c.ID(ctx, user.User)
	if err != nil {
		return "", err
	}
	return c.describe(ctx, id)
}

// ID gives the id of the user who signs in with that name, or a [respond.SkipError].
func (c *Client) ID(ctx context.Context, name string) (string, error) {
	id, err := c.find(ctx, "userName", name)
	if errors.Is(err, errNoUser) && strings.Contains(name, "@") {
		return c.find(ctx, "emails.value", name)
	}
	return id, err
}

func (c *Client) find(ctx context.Context, attribute, value string) (id string, err error) {
	out, err := c.api.GetUserId(ctx, &sdk.GetUserIdInput{
		IdentityStoreId: &c.store,
		AlternateIdentifier: &types.AlternateIdentifierMemberUniqueAttribute{
			Value: types.UniqueAttribute{AttributePath: &attribute, AttributeValue: document.NewLazyDocument(value)},
		},
	})
	if err != nil {
		return "", c.explain("identitystore:GetUserId", err)
	}
	return aws.ToString(out.UserId), nil
}

func (c *Client) describe(ctx context.Context, id string) (address string, err error) {
	out, err := c.api.DescribeUser(ctx, &sdk.DescribeUserInput{IdentityStoreId: &c.store, UserId: &id})
	if err != nil {
		return "", c.explain("identitystore:DescribeUser", err)
	}
	for _, email := range out.Emails {
		if email.Primary || address == "" {
			address = aws.ToString(email.Value)
		}
	}
	if address == "" {
		return "", &respond.SkipError{Reason: "the user has no mail address in the Identity Store"}
	}
	return address, nil
}

func (c *Client) explain(action string, err error) error {
	code := awscall.Code(err)
	if code != "ResourceNotFoundException" && code != "ValidationException" {
		return awscall.Explain(action, err)
	}
	missing, _ := errors.AsType[*types.ResourceNotFoundException](err)
	if missing != nil && missing.ResourceType == types.ResourceTypeIdentityStore || strings.Contains(err.Error(), "identityStoreId") {
		return awscall.Permanent("there is no Identity Store %s in %s; check identity_center.store_id, region and role_arn", c.store, c.api.Options().Region)
	}
	return errNoUser
}

// Check implements [respond.Checker] by looking for a user who need not exist.
func (c *Client) Check(ctx context.Context) []respond.CheckResult {
	result := func(by string, err error) respond.CheckResult {
		if _, skipped := errors.AsType[*respond.SkipError](err); skipped {
			err = nil
		}
		return respond.CheckResult{What: "users of " + c.store + " can be found by " + by, Err: err}
	}
	_, byName := c.find(ctx, "userName", "knockwatch-check")
	_, byID := c.describe(ctx, "00000000-0000-4000-8000-000000000000")
	return []respond.CheckResult{result("name", byName), result("id", byID)}
}
