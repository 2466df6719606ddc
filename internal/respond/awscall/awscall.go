// Package awscall is what the responders that call AWS share: connecting to an
// AWS account, explaining AWS's errors, and asking whether a call would be allowed.
package awscall

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/credentials/stscreds"
	"github.com/aws/aws-sdk-go-v2/service/iam"
	"github.com/aws/aws-sdk-go-v2/service/iam/types"
	"github.com/aws/aws-sdk-go-v2/service/sts"
	"github.com/aws/smithy-go"

	"github.com/knockwatch/knockwatch/internal/respond"
)

// callTimeout ends a request that gets no answer, which the SDK would wait on for ever.
const callTimeout = 20 * time.Second

// Configure returns the configuration for calls in region and through role. An empty
// region is the default one, and an empty role means Knockwatch's own credentials.
func Configure(config aws.Config, region, role string) aws.Config {
	config.Region = cmp.Or(region, config.Region)
	if client, ok := config.HTTPClient.(*awshttp.BuildableClient); ok {
		config.HTTPClient = client.WithTimeout(callTimeout)
	} else if config.HTTPClient == nil {
		config.HTTPClient = awshttp.NewBuildableClient().WithTimeout(callTimeout)
	}
	if role != "" {
		provider := stscreds.NewAssumeRoleProvider(sts.NewFromConfig(config), role, func(o *stscreds.AssumeRoleOptions) {
			o.RoleSessionName = "knockwatch"
		})
		config.Credentials = aws.NewCredentialsCache(provider, func(o *aws.CredentialsCacheOptions) { o.ExpiryWindow = 5 * time.Minute })
	}
	return config
}

// Code returns the code with which AWS refused a call, such as "NoSuchEntity", or "".
func Code(err error) string {
	if refusal, ok := errors.AsType[smithy.APIError](err); ok {
		return refusal.ErrorCode()
	}
	return ""
}

// permanentCodes matches the errors that only a person can fix.
var permanentCodes = regexp.MustCompile(`^(AccessDenied|Validation|InvalidInput|InvalidClientTokenId|UnrecognizedClient|MalformedPolicy|` +
	`LimitExceeded$|UnmodifiableEntity|WAFInvalid|WAFNonexistentItem|WAFLimitsExceeded)`)

// shortError is an SDK error in fewer words. It leaves out the request id, which
// would make the same failure look new on every try.
type shortError struct {
	text  string
	cause error
}

func (w *shortError) Error() string { return w.text }
func (w *shortError) Unwrap() error { return w.cause }

// Explain rewords the error, if any, of the call that needs the permission
// action. An error that retrying will not fix becomes a [respond.PermanentError].
func Explain(action string, err error) error {
	if err == nil {
		return nil
	}
	// The innermost call is the one that failed: it may be the fetching of credentials.
	inner, credentials := err, false
	for e := err; e != nil; e = errors.Unwrap(e) {
		if call, ok := e.(*smithy.OperationError); ok { //nolint:errorlint // the loop unwraps
			inner = call.Err
			if call.OperationName == "AssumeRole" {
				action = "sts:AssumeRole"
			}
			credentials = credentials || call.ServiceID == "ec2imds"
		}
	}
	text := inner.Error()
	if refusal, ok := errors.AsType[smithy.APIError](err); ok {
		text = refusal.ErrorCode() + ": " + strings.TrimSuffix(refusal.ErrorMessage(), ".")
	}
	switch code := Code(err); {
	case credentials:
		text = "no AWS credentials were found; set AWS_PROFILE or AWS_ACCESS_KEY_ID, or give the machine a role"
	case strings.Contains(text, "Missing Region"):
		text = "no AWS Region is set; set AWS_REGION"
	case strings.HasPrefix(code, "AccessDenied"):
		text += "; allow " + action
	}
	err = &shortError{action + ": " + text, err}
	if permanentCodes.MatchString(Code(err)) {
		return &respond.PermanentError{Err: err}
	}
	return err
}

var assumedRole = regexp.MustCompile(`^arn:([^:]+):sts::(\d+):assumed-role/([^/]+)/.*$`)

// Allowed asks IAM's simulator whether config's identity may do actions to
// resource, since trying them would change something. Where the simulator
// cannot be used, the result says so, and the check does not fail.
func Allowed(ctx context.Context, config aws.Config, resource string, actions ...string) respond.CheckResult {
	what := strings.Join(actions, ", ") + " on " + resource
	caller, err := sts.NewFromConfig(config).GetCallerIdentity(ctx, nil)
	var out *iam.SimulatePrincipalPolicyOutput
	if err == nil {
		out, err = iam.NewFromConfig(config).SimulatePrincipalPolicy(ctx, &iam.SimulatePrincipalPolicyInput{
			PolicySourceArn: new(assumedRole.ReplaceAllString(aws.ToString(caller.Arn), "arn:$1:iam::$2:role/$3")),
			ActionNames:     actions, ResourceArns: []string{resource},
		})
	}
	if err != nil {
		return respond.CheckResult{What: "not tested, because iam:SimulatePrincipalPolicy is not allowed: " + what}
	}
	missing := slices.DeleteFunc(slices.Clone(actions), func(action string) bool {
		return slices.ContainsFunc(out.EvaluationResults, func(r types.EvaluationResult) bool {
			return aws.ToString(r.EvalActionName) == action && r.EvalDecision == types.PolicyEvaluationDecisionTypeAllowed
		})
	})
	if len(missing) > 0 {
		err = fmt.Errorf("%s lacks %s", aws.ToString(caller.Arn), strings.Join(missing, ", "))
	}
	return respond.CheckResult{What: "permission for " + what, Err: err}
}
