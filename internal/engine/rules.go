package engine

import (
	"reflect"

	"github.com/knockwatch/knockwatch/internal/detect"
	"github.com/knockwatch/knockwatch/internal/store"
)

// runRules shows an event to the rules, and raises or updates the incidents that
// they find. The findings are valid until the rules run again.
func (b *batch) runRules(in detect.Input) []detect.Finding {
	in.Mistype = in.Signal == detect.SignalOutcome && b.mistype(in.Event)
	in.Enrich = b.Enrich
	findings := b.rules().Observe(in)
	b.applyFindings(findings, in.Event)
	return findings
}

func (b *batch) rules() *detect.Observer {
	if b.observer == nil {
		b.observer = b.Detector.Observer(ruleState{b})
	}
	return b.observer
}

// ruleState implements [detect.State] on the batch's transaction.
type ruleState struct{ b *batch }

func (s ruleState) Load(key string, recordType reflect.Type) any {
	record, _ := s.b.tx.Value(key, recordType)
	s.b.repairFutureTimes(record)
	return record
}

func (s ruleState) Save(key detect.Key, record any) {
	s.b.tx.PutValue(key.Name, record, s.b.keep(key.Keep))
}

// change loads one of the engine's own records, and stores it again when the transaction ends.
func change[T any](b *batch, key detect.Key) *T {
	return store.Change[T](b.tx, key.Name, b.keep(key.Keep))
}
