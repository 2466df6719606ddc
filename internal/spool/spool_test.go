package spool_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/engine"
	"github.com/knockwatch/knockwatch/internal/login"
	"github.com/knockwatch/knockwatch/internal/spool"
)

// fill sets every field, so that one which the codec forgets shows.
func fill(v reflect.Value, rng *rand.Rand) {
	switch v.Interface().(type) {
	case *login.Decision: // made only after the spool
	case time.Time:
		v.Set(reflect.ValueOf(time.Unix(rng.Int64N(20)-10, rng.Int64N(2)).UTC()))
	case netip.Addr:
		v.Set(reflect.ValueOf([]netip.Addr{{}, netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")}[rng.IntN(3)]))
	default:
		switch {
		case v.Kind() == reflect.Struct:
			for field, f := range v.Fields() {
				if field.Name != "Ahead" { // set only on live events
					fill(f, rng)
				}
			}
		case v.Kind() == reflect.Pointer:
			if rng.IntN(2) == 0 {
				v.Set(reflect.New(v.Type().Elem()))
				fill(v.Elem(), rng)
			}
		case v.Kind() == reflect.Bool:
			v.SetBool(rng.IntN(2) == 0)
		case v.CanInt():
			v.SetInt(rng.Int64())
		case v.CanUint():
			v.SetUint(rng.Uint64())
		case v.CanFloat():
			v.SetFloat(rng.NormFloat64())
		case rng.IntN(3) > 0:
			v.SetString(fmt.Sprintf("%016x", rng.Uint64()))
		}
	}
}

func TestSortsWholeEventsInMemoryAndOnDisk(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	events := make([]*login.Event, 2000)
	for i := range events {
		events[i] = &login.Event{}
		fill(reflect.ValueOf(events[i]).Elem(), rng)
		events[i].ID = fmt.Sprintf("%016x", rng.Uint64())
	}
	want := slices.SortedFunc(slices.Values(events), engine.Compare)
	for _, limit := range []int{1 << 30, 50_000, 1} {
		dir := t.TempDir()
		t.Setenv("TMPDIR", dir)
		s := spool.New(engine.AppendOrder, limit)
		var adders sync.WaitGroup
		for part := range slices.Chunk(events, 500) {
			adders.Go(func() {
				for _, e := range part {
					if err := s.Add([]login.Event{*e}); err != nil {
						t.Error(err)
					}
				}
			})
		}
		adders.Wait()
		var got []*login.Event
		for e := range s.Events() {
			got = append(got, new(*e))
		}
		if err := s.Close(); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("with a limit of %d the events differ (%d of %d), %v", limit, len(got), len(want), err)
		}
		if left, _ := os.ReadDir(dir); len(left) > 0 {
			t.Errorf("%v is left behind", left)
		}
	}
}
