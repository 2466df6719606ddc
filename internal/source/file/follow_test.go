package file

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/knockwatch/knockwatch/internal/source"
)

// longBanner is more than the head that a file is known by.
var longBanner = strings.Repeat("2026-01-05T09:00:00Z web1 app[1]: starting\n", 200)

// Each rotation leaves the log to be written at logs/auth.log.
var rotations = map[string]func(r *rig, to string){
	"rename": func(r *rig, to string) { must(r, os.Rename("logs/auth.log", to)) },
	"rename and gzip": func(r *rig, to string) {
		must(r, os.Rename("logs/auth.log", to))
		r.compress(to)
	},
	"copy and truncate": func(r *rig, to string) { r.copyTruncate("logs/auth.log", to) },
	"copy, truncate and gzip": func(r *rig, to string) {
		r.copyTruncate("logs/auth.log", to)
		r.compress(to)
	},
}

func TestRotation(t *testing.T) {
	for name, rotate := range rotations {
		for _, path := range []string{"logs", "logs/auth.log"} {
			for _, size := range []int{1, 100} {
				for _, stopped := range []bool{false, true} {
					t.Run(fmt.Sprintf("%s, following %s, %d lines, stopped %v", name, filepath.Base(path), size, stopped), func(t *testing.T) {
						r, old := follow(t, path), crowd("old", size)
						r.add("logs/auth.log", lines(old))
						r.want(old)
						if stopped {
							r.restart()
						}
						r.add("logs/auth.log", lines("unread"))
						rotate(r, "logs/auth.log.2")
						r.add("logs/auth.log", lines("between"))
						rotate(r, "logs/auth.log.1")
						r.add("logs/auth.log", lines(crowd("new", 2*size)))
						r.settled(old + "unread between " + crowd("new", 2*size))
						if r.repeats > 1 {
							t.Errorf("%d events were read again", r.repeats)
						}
					})
				}
			}
		}
	}
}

// A seeded mix of writes that end anywhere, rotations, restarts and a failing store.
func TestEachEventOnceWhateverHappens(t *testing.T) {
	kinds := slices.Sorted(maps.Keys(rotations))
	for seed := range uint64(60) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			rng := rand.New(rand.NewPCG(seed, 0))
			r := follow(t, []string{"logs", "logs/auth.log"}[seed%2])
			banner := []string{"", "a banner\n", longBanner}[seed%3]
			users, unwritten := "first ", ""
			r.add("logs/auth.log", banner+lines(users))
			r.want(users)
			r.fails = func() bool { return rng.IntN(8) == 0 }
			for step := range 40 {
				switch rng.IntN(8) {
				case 0:
					r.add("logs/auth.log", unwritten)
					rotations[kinds[rng.IntN(len(kinds))]](r, fmt.Sprintf("logs/auth.log-%d", step))
					r.add("logs/auth.log", "")
					unwritten = banner
				case 1:
					r.restart()
				case 2, 3, 4:
					r.poll(0)
				default:
					more := crowd(fmt.Sprintf("u%d-", step), 1+rng.IntN(40)) + "same same "
					users, unwritten = users+more, unwritten+lines(more)
					n := len(unwritten) - rng.IntN(2)*rng.IntN(len(unwritten))
					r.add("logs/auth.log", unwritten[:n])
					unwritten = unwritten[n:]
				}
			}
			r.add("logs/auth.log", unwritten)
			r.fails = nil
			r.settled(users)
		})
	}
}

func TestRotationThatLeavesNoTraceInTheFile(t *testing.T) {
	for _, beginning := range []string{"", longBanner} {
		r := follow(t, "auth.log")
		r.add("auth.log", beginning)
		r.want("")
		r.add("auth.log", lines("ann"))
		r.copyTruncate("auth.log", "auth.log.1")
		r.add("auth.log", beginning)
		r.want("ann")
	}
}

func TestWriterThatKeepsItsFile(t *testing.T) {
	r := follow(t, "auth.log")
	r.add("auth.log", lines("ann"))
	r.want("ann")
	must(t, os.Rename("auth.log", "elsewhere"))
	r.add("auth.log", lines("bob"))
	r.want("ann bob")
	r.add("elsewhere", lines("cy"))
	r.settled("ann bob cy")
}

// Without O_APPEND, a writer goes on at its offset and leaves a hole before it.
func TestWriterThatKeepsItsOffset(t *testing.T) {
	r, users := follow(t, "auth.log"), ""
	f, err := os.Create("auth.log")
	must(t, err)
	defer f.Close()
	for _, prefix := range []string{"a", "b", "c"} {
		must(t, f.Truncate(0))
		_, err := f.WriteString(lines(crowd(prefix, 100)))
		must(t, err)
		users += crowd(prefix, 100)
		r.want(users)
	}
	r.settled(users)
}

func TestFileWrittenAgainWithMore(t *testing.T) {
	r := follow(t, "auth.log")
	r.add("auth.log", lines("ann ann"))
	r.want("ann ann")
	must(t, os.Truncate("auth.log", 0))
	r.poll(0)
	r.add("auth.log", lines("ann"))
	r.poll(0)
	r.add("auth.log", lines("ann ann bob"))
	r.settled("ann ann ann bob")
}

func TestSymlinkSwap(t *testing.T) {
	for path, inner := range map[string]string{"a link to a file": "", "a link to a folder": "/auth.log"} {
		t.Run(path, func(t *testing.T) {
			r := follow(t, "current")
			r.add("one"+inner, lines("ann"))
			r.link("one", "current")
			r.want("ann")
			r.add("one"+inner, lines("bob"))
			r.add("two"+inner, lines("cy"))
			r.link("two", "current")
			r.want("ann bob cy")
			r.link("one", "current")
			r.add("one"+inner, lines("dan"))
			r.settled("ann bob cy dan")
		})
	}
}

func TestHalfWrittenLine(t *testing.T) {
	r, line := follow(t, "auth.log"), lines("bob")
	cut := strings.Index(line, "113.9")
	r.add("auth.log", lines("ann")+line[:cut])
	r.want("ann")
	r.restart()
	r.want("ann")
	r.add("auth.log", line[cut:]+strings.TrimSpace(lines("cy")))
	r.want("ann bob")
	r.settled("ann bob cy")
	r.add("auth.log", "\n"+lines("dan"))
	r.settled("ann bob cy dan")
	if r.log.Len() > 0 {
		t.Errorf("it warned: %s", &r.log)
	}
}

// A writer that buffers can stop anywhere, and for long.
func TestLongPauseInALineBlamesNoOtherAddress(t *testing.T) {
	for _, line := range []string{lines("bob"), "2026-01-05T09:00:00Z web1 sshd[7]: pam_unix(sshd:auth): authentication failure; ruser= rhost=203.0.113.9  user=bob\n"} {
		for _, last := range []string{"203.0.", "203.0.113.", "113.9", "bo"} {
			r, cut := follow(t, "auth.log"), strings.Index(line, last)+len(last)
			r.add("auth.log", lines("ann")+line[:cut])
			r.settled("ann")
			r.add("auth.log", line[cut:])
			r.want("ann bob")
		}
	}
	r := follow(t, "events.csv")
	r.add("events.csv", "time,user,outcome,ip\n2026-01-05T09:00:00Z,ann,failure,203.0.113.9")
	r.settled("")
	r.poll(abandonAfter)
	r.settled("ann")
}

func TestFilesWithEqualBeginnings(t *testing.T) {
	for _, beginning := range []string{"", "a banner\n", longBanner} {
		r, users := follow(t, "."), ""
		for round := range 3 {
			for i := range 5 {
				name := fmt.Sprint(i)
				if round == 0 {
					r.add(name, beginning)
				} else {
					user := fmt.Sprintf("u%d-%d ", round, i)
					r.add(name, lines(user+"same"))
					users += user + "same "
				}
			}
			r.settled(users)
		}
	}
}

func TestCopyIsNotReadWhileItIsMade(t *testing.T) {
	r, users := follow(t, "."), crowd("u", 15_000)
	r.add("auth.log", lines(users))
	r.want(users)
	whole := gzipped(lines(users))
	for _, half := range []string{whole[:len(whole)/2], whole[len(whole)/2:]} {
		r.add("copy.gz", half)
		r.want(users)
	}
	r.settled(users)
	if r.repeats > 0 {
		t.Errorf("%d events were read again", r.repeats)
	}
}

func TestOneRecordOfManyEvents(t *testing.T) {
	r, commits := follow(t, "auth.log"), 0
	r.add("auth.log", strings.NewReplacer(": F", ": message repeated 2500 times: [ F", "\n", "]\n").Replace(lines("ann")))
	r.fails = func() bool { commits++; return commits == 3 }
	r.poll(0)
	r.restart()
	r.settled(strings.Repeat("ann ", 2500))
}

func TestMoreFilesThanStayOpen(t *testing.T) {
	r, count := follow(t, "logs"), sweep+2*maxOpen
	for i := range count {
		r.add(fmt.Sprintf("logs/%d/%d", i%7, i), lines(fmt.Sprint("a", i)))
	}
	r.want(crowd("a", count))
	r.poll(2 * activeFor)
	for i := range count {
		r.add(fmt.Sprintf("logs/%d/%d", i%7, i), lines(fmt.Sprint("b", i)))
	}
	r.poll(0)
	r.want(crowd("a", count) + crowd("b", count))
	if len(r.open) > maxOpen || r.repeats > 0 {
		t.Errorf("%d files are open, and %d events were read again", len(r.open), r.repeats)
	}
}

func TestBacklogYieldsToOtherFiles(t *testing.T) {
	r := follow(t, "old.log", "live.log")
	r.add("old.log", strings.Repeat(strings.Repeat("2026-01-05T09:00:00Z web1 app[1]: "+strings.Repeat("x", 1<<16)+"\n", 32), 3*turnSize>>21)+lines("old"))
	r.add("live.log", lines("live"))
	r.want("live old")
	if r.users[0] != "live" {
		t.Error("the live log waited for the backlog")
	}
}

func TestIgnore(t *testing.T) {
	r := follow(t, ".")
	r.Ignore = func(path string) bool { return filepath.IsAbs(path) && strings.HasPrefix(filepath.Base(path), "own") }
	r.add("auth.log", lines("ann"))
	r.add("own.db", lines("bob"))
	r.add("own-mail/1.eml", lines("cy"))
	r.link("own.db", "alias")
	r.want("ann")
}

func TestStatusAndWarnings(t *testing.T) {
	r := follow(t, "late.log", "notes.txt", "logs")
	r.add("notes.txt", "Some notes.\n")
	r.add("logs/README", "Our logs.\n")
	r.add("logs/events", strings.Repeat(`{"outcome":"failure"}`+"\n", 3*maxWarnings))
	r.want("")
	for i, want := range []string{"late.log: no such file", "notes.txt: " + source.ErrUnknownFormat.Error(), "logs/events:30: ip is missing"} {
		if got := r.Status()[i].LastError; !strings.HasPrefix(got, want) {
			t.Errorf("the last error is %q; want %q", got, want)
		}
	}
	r.add("late.log", lines("ann"))
	r.poll(time.Second)
	if got := r.Status()[0]; got != (Status{Path: "late.log", Files: 1, Records: 1, LastRead: r.now}) {
		t.Errorf("a file that came late has the status %+v", got)
	}
	for text, want := range map[string]int{"cannot read a record": maxWarnings, "waiting for it": 1, "cannot read a file": 1, "skipping a file": 1} {
		if got := strings.Count(r.log.String(), text); got != want {
			t.Errorf("%q was logged %d times; want %d", text, got, want)
		}
	}
}
