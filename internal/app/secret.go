package app

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/aws/arn"
	"github.com/aws/aws-sdk-go-v2/service/secretsmanager"
	"github.com/aws/aws-sdk-go-v2/service/ssm"
)

// smtpPassword returns a function that fetches the password from AWS, or nil if it is not
// kept there. Mail is rare, so nothing is cached, and a rotated password works at once.
func (a *App) smtpPassword() func(context.Context) (string, error) {
	from := a.Config.AWS.SMTPPasswordFrom
	if from == "" {
		return nil
	}
	return func(ctx context.Context) (string, error) {
		text, err := fetchSecret(ctx, a.AWS(), from)
		// The console of Secrets Manager stores pairs of key and value as JSON.
		var pairs struct{ Password string }
		if json.Unmarshal([]byte(text), &pairs) == nil {
			text = pairs.Password
		}
		if text = strings.TrimRight(text, "\r\n"); err == nil && text == "" {
			err = errors.New(`it holds neither plain text nor JSON with the key "password"`)
		}
		if err != nil {
			return "", fmt.Errorf("read aws.smtp_password_from: %w", err)
		}
		return text, nil
	}
}

func fetchSecret(ctx context.Context, cfg aws.Config, name string) (string, error) {
	parts, err := arn.Parse(name)
	if err != nil {
		return "", err
	}
	cfg.Region = parts.Region
	if parts.Service == "ssm" {
		got, err := ssm.NewFromConfig(cfg).GetParameter(ctx, &ssm.GetParameterInput{Name: &name, WithDecryption: new(true)})
		if err != nil || got.Parameter == nil {
			return "", err
		}
		return aws.ToString(got.Parameter.Value), nil
	}
	got, err := secretsmanager.NewFromConfig(cfg).GetSecretValue(ctx, &secretsmanager.GetSecretValueInput{SecretId: &name})
	if err != nil {
		return "", err
	}
	return aws.ToString(got.SecretString), nil
}
