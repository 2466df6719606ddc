package portal

import (
	"context"
	"testing"

	"github.com/knockwatch/knockwatch/internal/account"
)

func TestAFloodOfLinkRequestsLeavesRoomForOthers(t *testing.T) {
	v := &visit{Portal: &Portal{mailJobs: make(chan func(context.Context) error, maxMailJobs)}}
	for range 2 * maxMailJobs {
		_ = v.mailLink(account.Reset, "nobody@example.com", true) // the later ones are refused
	}
	if err := v.mailLink(account.Admit, "owner@example.com", false); err != nil {
		t.Errorf("another client's request gives %v", err)
	}
}
