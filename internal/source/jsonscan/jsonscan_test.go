package jsonscan

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
)

var seeds = []string{
	`{"a":1,"b":[true,false,null,{"c":"d"}],"e":{}}`, ` [ 1 , -0.5e+10, 0, 2E3, [] ] `, `{"\u0065ventName":"a\"\\\/\b\f\n\r\t\uD83D"}`,
	`{"a":"longer than one word of eight bytes, é and ✅","a":"the last counts"}`, "{\"a\":\"\xff\x7f\"}", "\"a\tb\"",
	`01`, `-`, `1.`, `1e`, `.5`, `nul`, `truth`, `"\x"`, `"\u12g4"`, `{"a"}`, `{"a":1,}`, `[1,]`, `[}`, `{]`, `{1:2}`, ``,
}

// agree holds Value to encoding/json: the same verdict, end and members.
func agree(t *testing.T, data []byte) {
	t.Helper()
	data = append(data[:len(data):len(data)], ' ') // ends a bare number
	members := map[string][]byte{}
	end, err := Value(data, func(key, rest []byte) bool {
		members[string([]rune(string(key)))] = rest // encoding/json replaces bad bytes
		return true
	})
	if errors.Is(err, ErrDepth) {
		return
	}
	var want error
	decoder := json.NewDecoder(bytes.NewReader(data))
	switch err := decoder.Decode(new(json.RawMessage)); {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		want = ErrShort
	case err != nil:
		want = ErrSyntax
	}
	if !errors.Is(err, want) || (err == nil && int64(end) != decoder.InputOffset()) {
		t.Fatalf("%q gave %d, %v; want %d, %v", data, end, err, decoder.InputOffset(), want)
	}
	var object map[string]json.RawMessage
	if err != nil || json.Unmarshal(data[:end], &object) != nil {
		return
	}
	if !maps.EqualFunc(members, object, func(rest []byte, value json.RawMessage) bool { return bytes.HasPrefix(rest, value) }) {
		t.Fatalf("%q has the members %q; want %q", data, members, object)
	}
	for key, value := range object {
		var want string
		isText := value[0] == '"' && json.Unmarshal(value, &want) == nil
		if got, ok := Text(members[key]); ok != isText || string([]rune(string(got))) != want {
			t.Fatalf("the text of %s is %q, %v", value, got, ok)
		}
	}
}

func TestAgreesWithEncodingJSON(t *testing.T) {
	const alphabet = "{}[]\",:\\ \n\x00\x1f\x80\xff0123456789-+.eEutrfalsn"
	rng := rand.New(rand.NewPCG(1, 2))
	for range 50_000 {
		data := []byte(seeds[rng.IntN(4)])
		for range rng.IntN(3) {
			i, c := rng.IntN(len(data)), alphabet[rng.IntN(len(alphabet))]
			tail := string(data[i+rng.IntN(2):])
			data = append(append(data[:i], c)[:i+rng.IntN(2)], tail...)
		}
		agree(t, data)
		agree(t, data[:rng.IntN(len(data))])
	}
}

func TestEveryStartOfAValueIsShort(t *testing.T) {
	for _, seed := range seeds[:4] {
		for n := range len(strings.TrimRight(seed, " ")) {
			if _, err := Value([]byte(seed[:n]), nil); !errors.Is(err, ErrShort) {
				t.Errorf("%q gave %v", seed[:n], err)
			}
		}
	}
}

func TestDepth(t *testing.T) {
	for depth, want := range map[int]error{MaxDepth: nil, MaxDepth + 1: ErrDepth} {
		if _, err := Value([]byte(strings.Repeat("[", depth)+strings.Repeat("]", depth)), nil); !errors.Is(err, want) {
			t.Errorf("%d levels gave %v", depth, err)
		}
	}
}

func FuzzValue(f *testing.F) {
	for _, seed := range seeds {
		f.Add([]byte(seed))
	}
	f.Fuzz(agree)
}
