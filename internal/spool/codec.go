package spool

import (
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
)

// codec writes an event's fields or reads them back, so that one list of the
// fields serves both. The form lasts no longer than the process.
type codec struct {
	reading bool
	out     []byte
	item    []byte
	in      string // a copy of item, which the fields of a decoded event share
	at      int
}

func encode(dst []byte, e *login.Event) []byte {
	c := codec{out: dst}
	c.event(e)
	return c.out
}

func decode(item []byte, e *login.Event) {
	*e = login.Event{}
	c := codec{reading: true, item: item, in: string(item)}
	c.event(e)
}

func (c *codec) event(e *login.Event) {
	c.text(&e.ID) // first, since events of the same key sort by it
	c.texts([]*string{
		&e.AltID, &e.EventID, (*string)(&e.Kind), (*string)(&e.Outcome), (*string)(&e.Type),
		&e.App, &e.User, &e.Session, &e.UserID, &e.ARN, &e.Account,
		&e.UserAgent, &e.Referer, &e.AcceptLanguage, &e.Device, (*string)(&e.MFA), &e.Region, &e.TargetRole,
		&e.Country, &e.City, &e.Network, &e.Browser, &e.Version, &e.System, &e.Form, &e.Link.Workflow, &e.Incident,
		(*string)(&e.Method), &e.Host, &e.Credential, &e.Origin.File,
	})
	e.Origin.Line = number(c, e.Origin.Line)
	e.Time = time.Unix(number(c, e.Time.Unix()), number(c, int64(e.Time.Nanosecond()))).UTC()
	c.address(&e.IP)
	e.Partial, e.ASN = c.flag(e.Partial), number(c, e.ASN)
	e.Latitude = math.Float64frombits(number(c, math.Float64bits(e.Latitude)))
	e.Longitude = math.Float64frombits(number(c, math.Float64bits(e.Longitude)))
	e.Relay = c.flag(e.Relay)
	e.FromAlarm = c.flag(e.FromAlarm)
	if anonymous := optional(c, &e.Anonymous); anonymous != nil {
		*anonymous = c.flag(*anonymous)
	}
	if j := optional(c, &e.Link.Join); j != nil {
		c.text(&j.Entry)
		c.text(&j.Request)
		c.text(&j.User)
		j.Window = number(c, j.Window)
	}
	if echo := optional(c, &e.Link.Echo); echo != nil {
		c.text(&echo.Host)
		echo.PID, echo.Port, echo.Sort = number(c, echo.PID), number(c, echo.Port), number(c, echo.Sort)
	}
}

func number[T ~int | ~int64 | ~uint8 | ~uint16 | ~uint32 | ~uint64](c *codec, n T) T {
	if !c.reading {
		c.out = binary.AppendUvarint(c.out, uint64(n))
		return n
	}
	read, size := binary.Uvarint(c.item[c.at:])
	c.at += size
	return T(read)
}

// texts writes a bit set of the strings that are not empty, and then only those.
func (c *codec) texts(all []*string) {
	var set uint64
	for i, s := range all {
		if *s != "" {
			set |= 1 << i
		}
	}
	for set = number(c, set); set != 0; set &= set - 1 {
		c.text(all[bits.TrailingZeros64(set)])
	}
}

func (c *codec) address(addr *netip.Addr) {
	size := number(c, addr.BitLen()/8)
	if c.reading {
		*addr, _ = netip.AddrFromSlice(c.item[c.at : c.at+size])
		c.at += size
	} else {
		c.out, _ = addr.WithZone("").AppendBinary(c.out) // cannot fail
	}
}

func (c *codec) text(s *string) {
	size := number(c, len(*s))
	if c.reading {
		*s = c.in[c.at : c.at+size]
		c.at += size
	} else {
		c.out = append(c.out, *s...)
	}
}

func (c *codec) flag(b bool) bool {
	if b {
		return number(c, 1) == 1
	}
	return number(c, 0) == 1
}

func optional[T any](c *codec, p **T) *T {
	if c.flag(*p != nil) && c.reading {
		*p = new(T)
	}
	return *p
}
