package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	// leastRoom is the garbage that makes a collection worth its time. A scan
	// otherwise spends a fifth of its time on a heap of a few megabytes.
	leastRoom = 12 << 20
	// fixedHeap is about what tables and buffers hold, however little is read.
	fixedHeap = 8 << 20
)

// paceCollector lets the heap grow by as much as the input keeps live, and at least
// by [leastRoom]. It sets the collector's pace anew after each collection.
func paceCollector() {
	if os.Getenv("GOGC") != "" {
		return
	}
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	live := max(int64(sample[0].Value.Uint64()), 4<<20)
	debug.SetGCPercent(int(100 * max(live-fixedHeap, leastRoom) / live))
	runtime.AddCleanup(new([32]byte), func(struct{}) { paceCollector() }, struct{}{})
}
