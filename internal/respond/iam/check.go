package iam

import (
	"context"
	"maps"
	"slices"

	sdk "github.com/aws/aws-sdk-go-v2/service/iam"

	"github.com/knockwatch/knockwatch/internal/respond"
	"github.com/knockwatch/knockwatch/internal/respond/awscall"
)

// probe is a user who need not exist: IAM checks the permission before it looks.
const probe = "knockwatch-check"

// Check tests the credentials and the permissions in every AWS account that is set up.
func (c *Client) Check(ctx context.Context) []respond.CheckResult {
	self, err := c.self(ctx)
	if err != nil {
		return []respond.CheckResult{{What: "AWS knows the credentials", Err: err}}
	}
	results := []respond.CheckResult{{What: "Knockwatch runs as " + self.String()}}
	accounts := maps.Clone(c.roles)
	if _, mapped := accounts[self.AccountID]; !mapped {
		accounts[self.AccountID] = c.own
	}
	for _, account := range slices.Sorted(maps.Keys(accounts)) {
		_, err := sdk.NewFromConfig(accounts[account]).GetUser(ctx, &sdk.GetUserInput{UserName: new(probe)})
		err = explainRemoval("iam:GetUser", err)
		results = append(results, respond.CheckResult{What: "the users of account " + account + " can be read", Err: err})
		if err == nil {
			resource := "arn:" + self.Partition + ":iam::" + account + ":user/" + probe
			results = append(results, awscall.Allowed(ctx, accounts[account], resource, c.actions()...))
		}
	}
	return results
}

func (c *Client) actions() []string {
	actions := []string{"iam:PutUserPolicy", "iam:DeleteUserPolicy", "iam:ListUserPolicies", "iam:GetUserPolicy"}
	if c.settings.DisableKeys {
		actions = append(actions, "iam:ListAccessKeys", "iam:UpdateAccessKey")
	}
	if c.settings.DeleteLoginProfile {
		actions = append(actions, "iam:DeleteLoginProfile")
	}
	return actions
}
