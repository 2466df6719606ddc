package admin

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/knockwatch/knockwatch/internal/duration"
	"github.com/knockwatch/knockwatch/internal/stats"
)

// percent is rounded to what a screen can show.
func percent(part, whole int64) float64 {
	if whole == 0 {
		return 0
	}
	return math.Round(1e4*float64(part)/float64(whole)) / 100
}

// chart is the attempts over time. The content security policy forbids inline
// styles, so it is drawn with SVG attributes, in percent.
type chart struct {
	Step time.Duration
	// Ticks label the lines of the grid, from the top down.
	Ticks []int64
	// Style is how page.js writes the times of the axis.
	Style   string
	Columns []column
}

type column struct {
	stats.Point
	Others  int64
	Parts   []rect
	Labeled bool
	// Late columns are in the right half, and show their tooltip on the left.
	Late bool
}

type rect struct {
	Class     string
	Y, Height float64
}

func newChart(r *stats.Report) chart {
	c := chart{Step: time.Duration(r.Step) * time.Second, Style: "clock"}
	if r.Until.Sub(r.Since) > 2*duration.Day {
		c.Style = "day"
	}
	var most int64
	for _, p := range r.Series {
		most = max(most, p.Attempts)
	}
	tick := roundUp((most + 3) / 4)
	c.Ticks = []int64{4 * tick, 3 * tick, 2 * tick, tick, 0}
	every := (len(r.Series) + 4) / 5
	perDay := int(duration.Day / c.Step)
	if c.Style == "day" && perDay > 1 {
		every = (every + perDay - 1) / perDay * perDay
	}
	for i, p := range r.Series {
		col := column{Point: p, Others: p.Attempts - p.Successes - p.Failures, Labeled: i%every == min(every/2, 2), Late: 2*i >= len(r.Series)}
		y := 100.0
		for part, n := range []int64{p.SignedIn, p.Stopped, p.Failures, col.Others} {
			if n > 0 {
				height := max(percent(n, 4*tick), 0.6) // a single attempt still shows
				y = math.Round(100*(y-height)) / 100
				col.Parts = append(col.Parts, rect{[]string{"successes", "stopped", "failures", "others"}[part], y, height})
			}
		}
		c.Columns = append(c.Columns, col)
	}
	return c
}

// roundUp returns the smallest round number that is at least n.
func roundUp(n int64) int64 {
	for power := int64(1); ; power *= 10 {
		for _, tenths := range []int64{10, 15, 20, 25, 30, 40, 50, 60, 80} {
			if round := tenths * power / 10; round >= n {
				return round
			}
		}
	}
}

// slice is a part of the pie. Its Share and Offset are in percent.
type slice struct {
	Key, Name     string
	Color         int
	Count         int64
	Share, Offset float64
}

func newPie(r *stats.Report) []slice {
	pie := []slice{{Key: "foreign", Name: "Foreign address", Count: r.Foreign}}
	usual := []string{"anonymous", "user_agent", "referer", "language"}
	for _, factor := range usual {
		pie = append(pie, slice{Key: factor, Name: factorName(factor), Count: r.Factors[factor]})
	}
	pie = append(pie, slice{Key: "ip", Name: "Other address", Count: r.Factors["ip"] - r.Foreign})
	usual = append(usual, "ip", "device")
	pie = append(pie, slice{Key: "device", Name: factorName("device"), Count: r.Factors["device"]})
	for _, factor := range slices.Sorted(maps.Keys(r.Factors)) {
		if !slices.Contains(usual, factor) {
			pie = append(pie, slice{Key: factor, Name: factorName(factor), Count: r.Factors[factor]})
		}
	}
	var total, before int64
	for _, s := range pie {
		total += s.Count
	}
	if total == 0 {
		return nil
	}
	const colors = 9
	for i := range pie {
		s := &pie[i]
		s.Color, s.Share, s.Offset = min(i+1, colors), percent(s.Count, total), percent(-before, total)
		before += s.Count
	}
	// Empty slices are removed last, so that a factor keeps its color. The first five are always listed.
	return slices.DeleteFunc(pie, func(s slice) bool { return s.Count == 0 && s.Color > 5 })
}
