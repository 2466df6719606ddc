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
	"github.com/knockwatch/knockwatch/internal/respond"
)

// patience is how long a lock waits for its schedule.
const patience = 10 * time.Second

// Unlock is what a schedule sends. Until tells one lock of the user from the next.
type Unlock struct {
	Mode string `json:"mode"`
	respond.IAMUser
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

// Before gives an IAM that schedules each unlock before it makes the lock.
func (s *Schedules) Before(iam respond.IAM) respond.IAM { return scheduled{iam, s} }

type scheduled struct {
	respond.IAM
	*Schedules
}

// Deny goes ahead without a schedule if it must: the unlock is in the store for
// the sweep to find, and the policy expires by itself.
func (s scheduled) Deny(ctx context.Context, user respond.IAMUser, denial respond.Denial) (int, error) {
	if err := s.create(ctx, Unlock{"unlock", user, denial.Until}); err != nil {
		s.Log.Error("cannot schedule the unlock, so the sweep will do it", "account", user.Account, "user", user.Name, "error", err)
	}
	return s.IAM.Deny(ctx, user, denial)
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
		// A user's name can be too long for a schedule's, and hold signs that it cannot.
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
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	_, err = scheduler.NewFromConfig(s.AWS).CreateSchedule(ctx, in)
	if _, exists := errors.AsType[*types.ConflictException](err); exists {
		return nil // the name stands for all of the input
	}
	return err
}
