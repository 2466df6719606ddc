package s3

import (
	"bytes"
	"encoding/json"
	"net/url"
	"strings"
)

type location struct {
	Bucket struct{ Name string }
	Object struct{ Key string }
}

// object undoes the URL encoding of the key. One that is not valid as such was
// written by hand, and is taken as it is.
func (l location) object() Object {
	key, err := url.QueryUnescape(l.Object.Key)
	if err != nil {
		key = l.Object.Key
	}
	return Object{Bucket: l.Bucket.Name, Key: key}
}

// notification has the fields of S3's own notifications, of its test message, of its
// events on EventBridge, and of CloudTrail's notification of a delivery.
type notification struct {
	Records []struct {
		EventName string
		S3        *location
	}
	Event string

	Source     string
	DetailType string `json:"detail-type"`
	Detail     location

	S3Bucket    string
	S3ObjectKey []string
}

// ParseNotification reports whether a message is about S3, and returns the objects that
// it says were written. A test message or a deletion has none.
func ParseNotification(message []byte) (written []Object, ok bool) {
	var n notification
	if json.Unmarshal(message, &n) != nil {
		return nil, string(bytes.TrimSpace(message)) == "CloudTrail validation message."
	}
	switch {
	case n.Source == "aws.s3" && n.Detail.Bucket.Name != "":
		if n.DetailType == "Object Created" {
			written = append(written, n.Detail.object())
		}
		return written, true
	case n.S3Bucket != "":
		for _, key := range n.S3ObjectKey {
			written = append(written, Object{Bucket: n.S3Bucket, Key: key})
		}
		return written, true
	}
	for _, r := range n.Records {
		if r.S3 != nil {
			ok = true
			if r.EventName == "" || strings.Contains(r.EventName, "ObjectCreated") {
				written = append(written, r.S3.object())
			}
		}
	}
	return written, ok || n.Event == "s3:TestEvent"
}
