package source

import (
	"strconv"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source/applog"
)

// Message is one event of a CloudWatch Logs group.
type Message struct {
	Stream, ID string
	Timestamp  int64 // epoch milliseconds
	Text       string
}

// GroupScheme begins the path of a log group, as in cloudwatch:///aws/lambda/shop.
const GroupScheme = "cloudwatch://"

func groupOrigin(group string) login.Origin {
	return login.Origin{File: GroupScheme + login.Text(group)}
}

// Group reads the messages of one log group. It is not safe for concurrent use.
type Group struct {
	s   *stream
	log *applog.Parser
}

// Group starts on the log group of that name. problem may be nil.
func (r *Reader) Group(name string, problem func(Problem)) *Group {
	s := &stream{reader: r, name: name, claimed: r.opts.Logs.Claims(name), problem: problem}
	s.keys.init()
	s.sawFormat(formatRecords)
	return &Group{s, r.openLog(Input{Name: name, ModTime: r.Now()})}
}

// Read returns the events of a message, with the ids that they have when a
// subscription delivers it. A problem's line is the message's number.
func (g *Group) Read(m Message) []login.Event {
	s := g.s
	s.events = nil
	s.count()
	s.message(g.log, logEvent{ID: m.ID, Timestamp: m.Timestamp, Message: m.Text})
	s.Lines++
	for i := range s.events {
		e := &s.events[i]
		e.Origin = groupOrigin(s.name)
		if e.ID == "" {
			e.ID = login.Hash("logs", s.name, m.Stream, m.ID, strconv.Itoa(i))
		}
	}
	return s.events
}

// Stats counts the messages so far.
func (g *Group) Stats() Stats { return g.s.stats }
