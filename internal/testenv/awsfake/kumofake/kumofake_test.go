package kumofake_test

import (
	"testing"

	"github.com/aws/aws-sdk-go-v2/credentials/stscreds"
	"github.com/aws/aws-sdk-go-v2/service/sqs"
	"github.com/aws/aws-sdk-go-v2/service/sts"

	"github.com/knockwatch/knockwatch/internal/testenv/awsfake/kumofake"
)

func TestKumoServesBehindTheFake(t *testing.T) {
	const other = "444455556666"
	fake := kumofake.Start(t)
	config := fake.Config()
	config.Credentials = stscreds.NewAssumeRoleProvider(sts.NewFromConfig(config), fake.AddRole(other, "reach"))
	if _, err := sqs.NewFromConfig(config).CreateQueue(t.Context(), &sqs.CreateQueueInput{QueueName: new("queue")}); err != nil {
		t.Fatal(err)
	}
	if calls := fake.Calls("sqs:CreateQueue"); len(calls) != 1 || calls[0].Account != other {
		t.Errorf("calls = %+v", calls)
	}
}
