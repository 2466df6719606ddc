package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// heapFloor is the size below which collecting garbage is not worth its time. A
// scan otherwise spends a fifth of its time on a heap of a few megabytes.
const heapFloor = 28 << 20

// collectLessOften lets the heap grow to [heapFloor], or as usual to twice what is
// live. It sets the collector's pace anew after each collection.
func collectLessOften() {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(max(100*heapFloor/int(max(live[0].Value.Uint64(), 6<<20))-100, 100))
	runtime.AddCleanup(new([32]byte), func(struct{}) { collectLessOften() }, struct{}{})
}
