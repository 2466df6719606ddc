package store

import "github.com/knockwatch/knockwatch/internal/duration"

// KeepCounters is how long a backend keeps a counter at least: enough to compare
// a month with the same one a year before.
const KeepCounters = 400 * duration.Day
