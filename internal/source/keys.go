package source

import (
	"bytes"

	"github.com/knockwatch/knockwatch/internal/source/jsonscan"
	"github.com/knockwatch/knockwatch/internal/source/native"
)

// keys holds the top-level members of an object that reveal its format. Each slice starts at a member's value,
// and is nil if the member is absent. Of two members with the same key the last counts, as in encoding/json.
type keys struct {
	visit jsonscan.Visit
	found
}

type found struct {
	// stopAtList ends the scan where a list of records starts. inLog makes that test stricter, since a log line
	// may have a field called Records.
	stopAtList, inLog bool

	members                             int // apart from those of an API's answer
	eventName, eventSource              []byte
	detail, embeddedRecord, awslogs     []byte
	versioned, trail, digest, logEvents bool
}

func (k *keys) init()  { k.visit = k.member }
func (k *keys) reset() { k.found = found{} }

func (k *keys) member(key, rest []byte) bool {
	switch string(key) {
	case "eventName":
		k.eventName = rest
	case "eventSource":
		k.eventSource, k.trail = rest, true
	case "eventVersion":
		k.versioned, k.trail = true, true
	case "userIdentity", "awsRegion", "sourceIPAddress":
		k.trail = true
	case "detail":
		k.detail = rest
	case "CloudTrailEvent":
		k.embeddedRecord = rest
	case "awslogs":
		k.awslogs = rest
	case "logEvents":
		k.logEvents = true
	case "digestStartTime", "digestS3Bucket":
		k.digest = true
	case "NextToken", "ResponseMetadata":
		return true
	case "Records":
		if k.stopAtList && rest[0] == '[' && (k.members == 0 || (!k.inLog && k.eventName == nil)) {
			return false
		}
	case "Events":
		if k.stopAtList && rest[0] == '[' && k.members == 0 {
			return false
		}
	}
	k.members++
	return true
}

// cloudTrail reports whether the object has the keys of a CloudTrail record. Notifications from S3, SQS and
// the like have them too, but name their source "aws:s3" where CloudTrail has "s3.amazonaws.com".
func (k *keys) cloudTrail() bool {
	if !k.trail || (k.eventName == nil && !k.versioned) {
		return false
	}
	return !bytes.HasPrefix(k.eventSource, []byte(`"aws:`))
}

// suggestRecord reports whether a damaged object was meant as a CloudTrail record.
func (k *keys) suggestRecord() bool { return k.cloudTrail() || k.embeddedRecord != nil }

// nativeKeys compares the keys of an object, or of its start, with a native event's. It is likely one if it
// has an outcome and a user or IP address, and pure if it has no other keys than an event's.
func nativeKeys(object []byte) (likely, pure bool) {
	var outcome, who, other bool
	own := 0
	_, _ = jsonscan.Value(object, func(key, _ []byte) bool {
		if !native.IsField(key) {
			key = bytes.ToLower(key)
		}
		switch string(key) {
		case "outcome":
			outcome = true
		case "ip", "user":
			who = true
		default:
			if native.IsField(key) {
				own++
			} else {
				other = true
			}
		}
		return true
	})
	pure = !other && (outcome || who || own > 2)
	return pure || (outcome && who), pure
}
