// Package identitystore finds the email addresses of Identity Center users.
// [Client] implements [notice.Directory].
package identitystore

import (
	"context"
	"errors"
	"strings"
	"sync"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/identitystore"
	"github.com/aws/aws-sdk-go-v2/service/identitystore/document"
	"github.com/aws/aws-sdk-go-v2/service/identitystore/types"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/awscall"
)

var errNoUser error = &respond.SkipError{Reason: "the Identity Store has no such user"}

// Config holds the settings under "identity_center".
type Config struct {
	StoreID string `yaml:"store_id"`
	RoleARN string `yaml:"role_arn"`
	Region  string `yaml:"region"` // where the store is, if not in the default Region
}

// Client reads one Identity Store.
type Client struct {
	store string
	api   func() *sdk.Client
}

// New calls awsConfig only once there is something to look up.
func New(awsConfig func() aws.Config, settings Config) *Client {
	return &Client{settings.StoreID, sync.OnceValue(func() *sdk.Client {
		return sdk.NewFromConfig(awscall.Configure(awsConfig(), settings.Region, settings.RoleARN))
	})}
}

// Email returns the primary address of the user with that UserID or, failing that, that name.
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

// ID returns the id of the user who signs in with that name, or a [respond.SkipError].
func (c *Client) ID(ctx context.Context, name string) (string, error) {
	id, err := c.find(ctx, "userName", name)
	if errors.Is(err, errNoUser) && strings.Contains(name, "@") {
		return c.find(ctx, "emails.value", name)
	}
	return id, err
}

func (c *Client) find(ctx context.Context, attribute, value string) (id string, err error) {
	out, err := c.api().GetUserId(ctx, &sdk.GetUserIdInput{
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
	out, err := c.api().DescribeUser(ctx, &sdk.DescribeUserInput{IdentityStoreId: &c.store, UserId: &id})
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
	if (missing != nil && missing.ResourceType == types.ResourceTypeIdentityStore) || strings.Contains(err.Error(), "identityStoreId") {
		return respond.Permanent("there is no Identity Store %s in %s; check identity_center.store_id, region and role_arn",
			c.store, c.api().Options().Region)
	}
	return errNoUser
}

// Check tests the permissions by looking for a user who need not exist.
func (c *Client) Check(ctx context.Context) []respond.CheckResult {
	result := func(by string, err error) respond.CheckResult {
		if respond.IsSkip(err) {
			err = nil
		}
		return respond.CheckResult{What: "users of " + c.store + " can be found by " + by, Err: err}
	}
	_, byName := c.find(ctx, "userName", "knockwatch-check")
	_, byID := c.describe(ctx, "00000000-0000-4000-8000-000000000000")
	return []respond.CheckResult{result("name", byName), result("id", byID)}
}
