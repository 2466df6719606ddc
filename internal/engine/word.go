package engine

import (
	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/incident"
)

// touch has inc stored, with the words of its last finding in this batch.
func (b *batch) touch(inc *incident.Incident, f *detect.Finding) {
	if last := b.touched[inc]; last != nil {
		*last = *f
		return
	}
	if b.touched == nil {
		b.touched = map[*incident.Incident]*detect.Finding{}
	}
	last := new(*f)
	b.touched[inc] = last
	b.tx.PutIncident(inc)
	b.tx.Finally(func() {
		last.Word()
		inc.Summary, inc.Meta.Addresses, inc.Meta.Users = last.Summary, last.Addresses, last.Users
	})
}
