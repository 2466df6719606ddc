// Package awscall is what the responders that call AWS share: reaching an
// account, wording AWS's errors, and asking whether a call would be allowed.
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

// callTime ends a request that gets no answer, which the SDK would wait on for ever.
const callTime = 20 * time.Second

// Reach gives the configuration for calls in region, or the default Region if
// that is empty, and through role, if that is not.
func Reach(config aws.Config, region, role string) aws.Config {
	config.Region = cmp.Or(region, config.Region)
	if client, ok := config.HTTPClient.(*awshttp.BuildableClient); ok {
		config.HTTPClient = client.WithTimeout(callTime)
	} else if config.HTTPClient == nil {
		config.HTTPClient = awshttp.NewBuildableClient().WithTimeout(callTime)
	}
	if role != "" {
		config.Credentials = aws.NewCredentialsCache(
			stscreds.NewAssumeRoleProvider(sts.NewFromConfig(config), role, func(o *stscreds.AssumeRoleOptions) { o.RoleSessionName = "knockwatch" }),
			func(o *aws.CredentialsCacheOptions) { o.ExpiryWindow = 5 * time.Minute })
	}
	return config
}

// Code gives the code with which AWS refused a call, such as "NoSuchEntity", or "".
func Code(err error) string {
	if refusal, ok := errors.AsType[smithy.APIError](err); ok {
		return refusal.ErrorCode()
	}
	return ""
}

// Permanent is [fmt.Errorf] for a [respond.PermanentError].
func Permanent(format string, args ...any) error {
	return &respond.PermanentError{Err: fmt.Errorf(format, args...)}
}

// lasting matches the codes of the refusals that only a person can mend.
var lasting = regexp.MustCompile(`^(AccessDenied|Validation|InvalidInput|InvalidClientTokenId|UnrecognizedClient|MalformedPolicy|` +
	`LimitExceeded$|UnmodifiableEntity|WAFInvalid|WAFNonexistentItem|WAFLimitsExceeded)`)

// worded is an error of the SDK in fewer words, and with no request id, which
// would make every try look like news.
type worded struct {
	text  string
	cause error
}

func (w *worded) Error() string { return w.text }
func (w *worded) Unwrap() error { return w.cause }

// Explain words the error, if any, of the call that needs the permission
// action. What trying again will not mend becomes a [respond.PermanentError].
func Explain(action string, err error) error {
	if err == nil {
		return nil
	}
	// The innermost call is the one that failed: it may be the fetching of credentials.
	inner, credentials := err, false
	for e := err; e != nil; e = errors.Unwrap(e) {
		if call, ok := e.(*smithy.OperationError); ok { //nolint:errorlint // the loop unwraps
			if inner = call.Err; call.OperationName == "AssumeRole" {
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
	if err = (&worded{action + ": " + text, err}); lasting.MatchString(Code(err)) {
		return &respond.PermanentError{Err: err}
	}
	return err
}

var assumedRole = regexp.MustCompile(`^arn:([^:]+):sts::(\d+):assumed-role/([^/]+)/.*$`)

// Allowed asks IAM's simulator whether config's identity may do actions to
// resource, since trying them would change something. Where the simulator
// cannot be used, the result says so and is no failure.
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
		return respond.CheckResult{What: "not tested, for want of iam:SimulatePrincipalPolicy: " + what}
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
