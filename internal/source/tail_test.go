package source

import (
	"encoding/json"
	"errors"
	"io"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

// growing is a file that is read each time it grows, by a new Reader that has
// nothing but the stored cursor.
type growing struct {
	result
	cursor []byte
}

func (g *growing) resume(tb testing.TB, text string, idle bool) {
	tb.Helper()
	o := TailOptions{Idle: idle, Abandoned: idle}
	if g.cursor != nil {
		if err := json.Unmarshal(g.cursor, &o.From); err != nil {
			tb.Fatal(err)
		}
	}
	file := File{Name: "in", ModTime: now, Size: int64(len(text)), ReaderAt: strings.NewReader(text)}
	tail, err := g.reader(windowSize).Tail(file, o)
	if err != nil {
		g.err = err
		return
	}
	defer tail.Close()
	for tail.Next(tb.Context()) {
		g.events = append(g.events, tail.Batch.Events...)
		g.Add(tail.Batch.Stats)
		if g.cursor, err = json.Marshal(tail.Batch.Cursor); err != nil {
			tb.Fatal(err)
		}
	}
	g.err = tail.Err
}

func TestResumingAfterEveryByte(t *testing.T) {
	for form, clean := range samples {
		for how, text := range map[string]string{
			"plain": clean, "BOM": utf8BOM + clean, "CRLF": strings.ReplaceAll(clean, "\n", "\r\n"), "gzip": gzipped(clean),
			"UTF-16": utf16(unicode.LittleEndian, unicode.UseBOM)(clean), "damaged": clean[:len(clean)/2] + "\n" + clean,
		} {
			var g growing
			for size := range len(text) {
				g.resume(t, text[:size+1], false)
			}
			g.resume(t, text, true)
			g.resume(t, text, true)
			if want := read(t, text); !reflect.DeepEqual(g.events, want.events) || (how != "damaged" && (g.Records != 3 || g.Unreadable != 0)) {
				t.Errorf("%s, %s: %v; want %v", form, how, g, want)
			}
		}
	}
}

func TestLastLineWithoutItsNewline(t *testing.T) {
	text := join(sshd, "\n", "ann bob")
	var g growing
	for _, step := range []struct {
		text string
		idle bool
		want string
	}{
		{text, false, "ann"}, {text, true, "ann bob"}, {text, true, "ann bob"}, {text + "\n" + sshd("cy") + "\n", false, "ann bob cy"},
	} {
		g.resume(t, step.text, step.idle)
		if g.users() != step.want {
			t.Fatalf("%v; want %q", g, step.want)
		}
	}
	if want := read(t, samples["syslog"]); !reflect.DeepEqual(g.events, want.events) {
		t.Error("the events are not those of the whole file")
	}
}

func TestResumingAnotherFile(t *testing.T) {
	var g growing
	g.resume(t, samples["syslog"], false)
	for text, want := range map[string]error{join(sshd, "\n", "ann eve cy dan"): ErrChanged, sshd("ann"): io.ErrUnexpectedEOF} {
		g.resume(t, text, true)
		if !errors.Is(g.err, want) || len(g.events) != 3 {
			t.Errorf("%v; want %v", g, want)
		}
	}
}

func FuzzResume(f *testing.F) {
	for _, text := range samples {
		f.Add(text[:len(text)/2], text[len(text)/2:])
	}
	f.Fuzz(func(t *testing.T, first, second string) {
		var g growing
		g.resume(t, first, true)
		g.resume(t, first+second, true)
		before := len(g.events)
		g.resume(t, first+second, true)
		if len(g.events) != before {
			t.Errorf("a file that has not grown gave %d more events", len(g.events)-before)
		}
	})
}
