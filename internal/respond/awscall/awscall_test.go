package awscall_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/wafv2"
	"github.com/aws/smithy-go"
	smithyhttp "github.com/aws/smithy-go/transport/http"

	"github.com/knockwatch/knockwatch/internal/respond/awscall"
)

func TestMissingSettingsAreNamed(t *testing.T) {
	config := aws.Config{HTTPClient: smithyhttp.NopClient{}} // an endpoint of one's own would need no Region
	_, noRegion := wafv2.NewFromConfig(config).GetIPSet(t.Context(), &wafv2.GetIPSetInput{Name: new("a"), Id: new("b"), Scope: "REGIONAL"})
	// The SDK's last resort for credentials is the machine's role.
	noRole := fmt.Errorf("failed to refresh cached credentials, %w", &smithy.OperationError{ServiceID: "ec2imds", Err: errors.New("timeout")})
	for want, err := range map[string]error{"set AWS_REGION": noRegion, "no AWS credentials were found": noRole} {
		if got := awscall.Explain("wafv2:GetIPSet", err); got == nil || !strings.Contains(got.Error(), want) {
			t.Errorf("got %v, want %q", got, want)
		}
	}
}
