package portal

import (
	"errors"

	"github.com/knockwatch/knockwatch/internal/account"
	"github.com/knockwatch/knockwatch/internal/login"
)

// joinHashQueue takes a place in the password hasher's queue. When strangers have
// filled it, a device that the account knows gets one of the reserved places.
func (v *visit) joinHashQueue(email string) (leave func(), err error) {
	leave, err = v.Hasher.Queue(login.Client(v.client))
	if !errors.Is(err, account.ErrBusy) {
		return leave, err
	}
	who := v.Accounts.Principal(email)
	known, err := v.Gate.KnowsDevice(v.ctx, who, v.devices.id(email))
	if err != nil {
		return nil, err
	}
	if !known {
		return nil, account.ErrBusy
	}
	return v.Hasher.QueueKnownDevice(who.Key())
}
