package source

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/source/applog"
	"github.com/knockwatch/knockwatch/internal/source/jsonscan"
)

// payload is what a CloudWatch Logs subscription delivers: either all of it
// packed into awslogs.data, or the other fields.
type payload struct {
	AWSLogs *struct {
		Data []byte `json:"data"`
	} `json:"awslogs"`
	MessageType string    `json:"messageType"`
	LogGroup    string    `json:"logGroup"`
	LogStream   string    `json:"logStream"`
	LogEvents   logEvents `json:"logEvents"`
}

type logEvent struct {
	ID        string `json:"id"`
	Timestamp int64  `json:"timestamp"` // epoch milliseconds
	Message   string `json:"message"`
}

// maxLogEvents is more than fit into MaxRequest bytes with the ids that AWS gives them.
const maxLogEvents = 200_000

// logEvents is decoded one by one, so that an array of empty objects cannot take
// a hundred times its size in memory.
type logEvents []logEvent

func (l *logEvents) UnmarshalJSON(data []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	if first, err := decoder.Token(); err != nil || (first != nil && first != json.Delim('[')) {
		return errPayload
	}
	*l = nil
	var event logEvent
	for decoder.More() {
		if len(*l) == maxLogEvents {
			return fmt.Errorf("%w: a CloudWatch Logs payload has over 200,000 log events", ErrTooLarge)
		}
		event = logEvent{}
		if err := decoder.Decode(&event); err != nil {
			return err
		}
		*l = append(*l, event)
	}
	return nil
}

func (p *payload) decode(content []byte) error {
	err := json.Unmarshal(content, p)
	if err != nil && !errors.Is(err, ErrTooLarge) {
		return errPayload
	}
	return err
}

// errPayload stands in for the errors of encoding/json, which can quote the input.
var errPayload = errors.New("the CloudWatch Logs payload does not have the fields and types that AWS sends")

// subscription reads a CloudWatch Logs payload. Its messages are the records.
func (s *stream) subscription(content []byte) {
	s.sawFormat(formatRecords)
	p, err := s.unpack(content)
	if err != nil {
		s.count()
		if errors.Is(err, ErrTooLarge) || errors.Is(err, ErrTooDeep) {
			s.reject(overLimit, err)
		} else {
			s.fail(err)
		}
		return
	}
	if p.MessageType == "CONTROL_MESSAGE" {
		return
	}
	// The messages are a stream of their own, which is named by its log group.
	outer, claimed := s.Formats, s.claimed
	defer func() { s.Formats, s.claimed = outer, claimed }()
	log := s.log
	if s.reader.opts.Logs.Claims(p.LogGroup) {
		log, s.claimed = s.reader.openLog(Input{Name: p.LogGroup, ModTime: s.reader.Now()}), true
	}
	for _, m := range p.LogEvents {
		first := len(s.events)
		s.count()
		s.message(log, m)
		for i := first; i < len(s.events); i++ {
			e := &s.events[i]
			if p.LogGroup != "" {
				e.Origin = groupOrigin(p.LogGroup)
			}
			if e.ID == "" && m.ID != "" {
				e.ID = login.Hash("logs", p.LogGroup, p.LogStream, m.ID, strconv.Itoa(i-first))
			}
		}
	}
}

func (s *stream) unpack(content []byte) (p payload, err error) {
	if err := p.decode(content); err != nil {
		return p, err
	}
	if p.AWSLogs == nil {
		return p, nil
	}
	t, err := decode(bytes.NewReader(p.AWSLogs.Data))
	if err != nil {
		return p, fmt.Errorf("awslogs.data: %w", err)
	}
	defer t.close()
	left := new(int64(MaxRequest))
	if s.request != nil {
		left = &s.request.left
	}
	content, err = io.ReadAll(limited{t, left})
	if errors.Is(err, ErrTooLarge) {
		return p, err
	} else if err != nil {
		return p, errors.New("awslogs.data: the gzip data is damaged or cut off")
	}
	if _, err := jsonscan.Value(content, nil); err != nil {
		return p, fmt.Errorf("awslogs.data: %w", err)
	}
	err = p.decode(content)
	return p, err
}

// message reads one message. A log group holds what an application prints, so
// one that no parser knows is ignored rather than reported as a bad record.
func (s *stream) message(log *applog.Parser, m logEvent) {
	var at time.Time
	if m.Timestamp > 0 {
		at = time.UnixMilli(m.Timestamp).UTC()
	}
	content := bytes.TrimSpace([]byte(m.Message))
	if len(content) > MaxRecord {
		s.reject(overLimit, errRecordSize)
		return
	}
	if bytes.HasPrefix(content, []byte("{")) {
		s.keys.reset()
		switch n, err := jsonscan.Value(content, s.keys.visit); {
		case err == nil && n == len(content):
			s.record(log, content, at)
			return
		case errors.Is(err, ErrTooDeep):
			s.reject(overLimit, err)
			return
		case err != nil && s.keys.suggestRecord():
			s.fail(fmt.Errorf("a message of the CloudWatch Logs payload: %w", err))
			return
		}
	}
	s.logLine(log, content, at)
}
