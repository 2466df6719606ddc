package iam

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/arn"
	sdk "github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/iam/types"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/awscall"
)

const noSuchEntity = "NoSuchEntity"

// unknownCall holds the codes with which an IAM emulator (see AWS_ENDPOINT_URL)
// rejects a call that it lacks. An emulator without GetUser has no user paths either.
var unknownCall = []string{"InvalidAction", "NotImplemented", "UnknownOperationException"}

// Client implements [API] for its own AWS account, and for those that it has a role in.
type Client struct {
	settings Config
	own      aws.Config
	roles    map[string]aws.Config // by account

	mu     sync.Mutex
	keyID  string // of the credentials that STS last identified
	caller arn.ARN
}

// New makes no call to AWS.
func New(config aws.Config, settings Config) *Client {
	region := cmp.Or(config.Region, "us-east-1") // IAM is global, but the SDK wants one
	c := &Client{settings: settings, own: awscall.Configure(config, region, ""), roles: map[string]aws.Config{}}
	for account, role := range settings.Accounts {
		c.roles[account] = awscall.Configure(config, region, role)
	}
	return c
}

// self returns who Knockwatch runs as. It asks again when the credentials have
// changed, since the new ones could be another account's.
func (c *Client) self(ctx context.Context) (arn.ARN, error) {
	credentials, err := c.own.Credentials.Retrieve(ctx)
	if err != nil {
		return arn.ARN{}, awscall.Explain("sts:GetCallerIdentity", err)
	}
	c.mu.Lock()
	keyID, caller := c.keyID, c.caller
	c.mu.Unlock()
	if keyID == credentials.AccessKeyID {
		return caller, nil
	}
	out, err := sts.NewFromConfig(c.own).GetCallerIdentity(ctx, nil)
	if err != nil {
		return caller, awscall.Explain("sts:GetCallerIdentity", err)
	}
	if caller, err = arn.Parse(aws.ToString(out.Arn)); err != nil {
		return caller, fmt.Errorf("sts:GetCallerIdentity: %w", err)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.keyID, c.caller = credentials.AccessKeyID, caller
	return caller, nil
}

var errNoRole = errors.New("there is no role to reach it in respond.iam.accounts")

// sdkFor returns the SDK client for the user's AWS account, and is the only way to
// get one. IAM's calls name no account, and an empty user name means the caller, so
// a mistake here would hit the wrong user.
func (c *Client) sdkFor(ctx context.Context, user User) (*sdk.Client, error) {
	if user.Name == "" {
		return nil, respond.Permanent("the user has no name")
	}
	if config, ok := c.roles[user.Account]; ok {
		return sdk.NewFromConfig(config), nil
	}
	self, err := c.self(ctx)
	if err != nil {
		return nil, err
	}
	if self.AccountID != user.Account {
		return nil, respond.Permanent("the user is in account %s, Knockwatch runs in %s, and %w", user.Account, self.AccountID, errNoRole)
	}
	return sdk.NewFromConfig(c.own), nil
}

// Verify implements [API].
func (c *Client) Verify(ctx context.Context, user User) error {
	api, err := c.sdkFor(ctx, user)
	if errors.Is(err, errNoRole) {
		return &respond.SkipError{Reason: err.Error()}
	} else if err != nil {
		return err
	}
	self, err := c.self(ctx)
	if err != nil {
		return err
	}
	if self.AccountID == user.Account && strings.HasPrefix(self.Resource, "user/") &&
		strings.EqualFold(self.Resource[strings.LastIndexByte(self.Resource, '/')+1:], user.Name) {
		return &respond.SkipError{Reason: "Knockwatch itself runs as this user, and could not lift the lock"}
	}
	// A failed sign-in's record lacks the ARN, and so the path that a pattern may name.
	users := "arn:" + self.Partition + ":iam::" + user.Account + ":user/"
	fullARN := users + user.Name
	if c.settings.Protected.CouldMatch(users, "/"+user.Name) {
		switch out, err := api.GetUser(ctx, &sdk.GetUserInput{UserName: &user.Name}); {
		case err == nil && out.User != nil:
			fullARN = cmp.Or(aws.ToString(out.User.Arn), fullARN)
		case err != nil && !slices.Contains(unknownCall, awscall.Code(err)):
			return explainChange("iam:GetUser", user, err)
		}
	}
	if c.settings.Protected.Match(user.Name, fullARN) {
		return &respond.SkipError{Reason: protected}
	}
	return nil
}

// explainChange explains the error of a call that needs the user to exist.
func explainChange(action string, user User, err error) error {
	if awscall.Code(err) == noSuchEntity {
		return &respond.SkipError{Reason: "account " + user.Account + " has no such user"}
	}
	return awscall.Explain(action, err)
}

// explainRemoval explains the error of a call that has nothing to do if its object is gone.
func explainRemoval(action string, err error) error {
	if awscall.Code(err) == noSuchEntity {
		return nil
	}
	return awscall.Explain(action, err)
}

// ActiveKeys implements [API].
func (c *Client) ActiveKeys(ctx context.Context, user User) (ids []string, err error) {
	api, err := c.sdkFor(ctx, user)
	if err != nil {
		return nil, err
	}
	for pages := sdk.NewListAccessKeysPaginator(api, &sdk.ListAccessKeysInput{UserName: &user.Name}); pages.HasMorePages(); {
		page, err := pages.NextPage(ctx)
		if err != nil {
			return nil, explainChange("iam:ListAccessKeys", user, err)
		}
		for _, key := range page.AccessKeyMetadata {
			if key.Status == types.StatusTypeActive {
				ids = append(ids, aws.ToString(key.AccessKeyId))
			}
		}
	}
	return ids, nil
}

// DisableKeys implements [API].
func (c *Client) DisableKeys(ctx context.Context, user User, ids []string) error {
	return c.setKeys(ctx, user, ids, types.StatusTypeInactive)
}

// EnableKeys implements [API].
func (c *Client) EnableKeys(ctx context.Context, user User, ids []string) error {
	return c.setKeys(ctx, user, ids, types.StatusTypeActive)
}

func (c *Client) setKeys(ctx context.Context, user User, ids []string, status types.StatusType) error {
	api, failure := c.sdkFor(ctx, user)
	if failure != nil {
		return failure
	}
	for _, id := range ids {
		_, err := api.UpdateAccessKey(ctx, &sdk.UpdateAccessKeyInput{UserName: &user.Name, AccessKeyId: &id, Status: status})
		failure = cmp.Or(failure, explainRemoval("iam:UpdateAccessKey", err))
	}
	return failure
}

// DeleteLoginProfile implements [API].
func (c *Client) DeleteLoginProfile(ctx context.Context, user User) error {
	api, err := c.sdkFor(ctx, user)
	if err != nil {
		return err
	}
	_, err = api.DeleteLoginProfile(ctx, &sdk.DeleteLoginProfileInput{UserName: &user.Name})
	return explainRemoval("iam:DeleteLoginProfile", err)
}
