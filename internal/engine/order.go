package engine

import (
	"cmp"
	"encoding/binary"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// Compare is the order in which events are best judged: by time, with a hint
// ahead of whatever it may complete, a failure ahead of a success in the same
// instant, and a full copy ahead of a partial one.
func Compare(a, b *login.Event) int {
	if order := due(a).Compare(due(b)); order != 0 {
		return order
	}
	return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(a.ID, b.ID))
}

// AppendOrder appends a key whose bytes sort as [Compare] does, except for the tie-break by id.
func AppendOrder(dst []byte, e *login.Event) []byte {
	at := due(e)
	dst = binary.BigEndian.AppendUint64(dst, uint64(at.Unix())^1<<63)
	dst = binary.BigEndian.AppendUint32(dst, uint32(at.Nanosecond()))
	return binary.BigEndian.AppendUint16(dst, rank(e))
}

func due(e *login.Event) time.Time {
	if e.Kind == login.Hint {
		return e.Time.Add(-reach(e))
	}
	return e.Time
}

func rank(e *login.Event) uint16 {
	var n uint16
	if e.Link.Echo != nil && e.Outcome != login.Success {
		n = uint16(e.Link.Echo.Sort)
	}
	// The gate's decision must not depend on an event's own outcome, even through its position in the order.
	if !e.Outcome.Failed() && e.Kind != login.Native {
		n += 1 << 8
	}
	if e.Partial {
		n += 1 << 9
	}
	return n
}
