// Package scheduler has EventBridge Scheduler wake the Lambda when a lock ends.
// Start at [Schedules.Before].
package scheduler

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"time"

	"github.com/aws/aws-lambda-go/lambdacontext"
	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/service/scheduler"
	"github.com/aws/aws-sdk-go-v2/service/scheduler/types"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/respond/iam"
)

// timeout is how long a lock waits for its schedule.
const timeout = 10 * time.Second

// Unlock is what a schedule sends. Until distinguishes the user's locks.
type Unlock struct {
	Mode string `json:"mode"`
	iam.User
	Until time.Time `json:"until"`
}

// Schedules makes one-time schedules that delete themselves.
type Schedules struct {
	AWS aws.Config
	// RoleARN is the role with which Scheduler invokes TargetARN. An empty
	// TargetARN is the running function, and an empty Group the default one.
	RoleARN, TargetARN, Group string
	Log                       *slog.Logger
}

// Before returns an [iam.API] that schedules each unlock before it applies the lock.
func (s *Schedules) Before(api iam.API) iam.API { return scheduled{api, s} }

type scheduled struct {
	iam.API
	*Schedules
}

// Deny goes ahead without a schedule if it must: the unlock is in the store for
// the sweep to find, and the policy expires by itself.
func (s scheduled) Deny(ctx context.Context, user iam.User, denial iam.Denial) (int, error) {
	if err := s.create(ctx, Unlock{"unlock", user, denial.Until}); err != nil {
		s.Log.Error("cannot schedule the unlock, so the sweep will do it", "account", user.Account, "user", user.Name, "error", err)
	}
	return s.API.Deny(ctx, user, denial)
}

func (s *Schedules) create(ctx context.Context, unlock Unlock) error {
	input, err := json.Marshal(unlock)
	if err != nil {
		return err
	}
	target := s.TargetARN
	if invocation, ok := lambdacontext.FromContext(ctx); ok {
		target = cmp.Or(target, invocation.InvokedFunctionArn)
	}
	at := unlock.Until.UTC().Add(time.Second - 1).Truncate(time.Second)
	in := &scheduler.CreateScheduleInput{
		// A user's name can be too long for a schedule's, and contain characters that it cannot.
		Name:                       new("knockwatch-unlock-" + login.Hash(string(input))),
		Description:                new("Unlock " + unlock.Name + " of account " + unlock.Account),
		ScheduleExpression:         new(at.Format("at(2006-01-02T15:04:05)")),
		ScheduleExpressionTimezone: new("UTC"),
		FlexibleTimeWindow:         &types.FlexibleTimeWindow{Mode: types.FlexibleTimeWindowModeOff},
		ActionAfterCompletion:      types.ActionAfterCompletionDelete,
		Target:                     &types.Target{Arn: &target, RoleArn: &s.RoleARN, Input: new(string(input))},
	}
	if s.Group != "" {
		in.GroupName = &s.Group
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	_, err = scheduler.NewFromConfig(s.AWS).CreateSchedule(ctx, in)
	if _, exists := errors.AsType[*types.ConflictException](err); exists {
		return nil // the name is a hash of the whole input, so it is the same schedule
	}
	return err
}
