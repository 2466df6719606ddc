package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// leastHeap is the size that makes a collection worth its time. A scan
	// otherwise spends a fifth of its time on a heap of a few megabytes.
	leastHeap = 24 << 20
	// fixedHeap is about what tables and buffers hold, however little is read.
	fixedHeap = 9 << 20
)

// paceCollector lets the heap grow by as much as the input keeps live, and at least
// to about [leastHeap]. It sets the collector's pace anew after each collection.
func paceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	// A pace may outlast its collection, so that of a tiny heap must suit a larger one.
	live := max(int64(sample[0].Value.Uint64()), fixedHeap)
	debug.SetGCPercent(int(100 * max(live-fixedHeap, leastHeap-live) / live))
	runtime.AddCleanup(new([32]byte), func(struct{}) { paceCollector() }, struct{}{})
}
