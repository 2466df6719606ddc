// Package jsonscan finds where a JSON value ends and what its top-level keys
// are, without decoding or allocating. It accepts what encoding/json accepts, up
// to [MaxDepth]. Start at [Value].
package jsonscan

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"math/bits"
)

// MaxDepth is how many objects and arrays may be open at once.
const MaxDepth = 200

// The errors of [Value]. None of them quotes the input.
var (
	ErrShort   = errors.New("the JSON is cut off")
	ErrSyntax  = errors.New("invalid JSON")
	ErrDepth   = errors.New("nested more than 200 levels deep")
	ErrStopped = errors.New("stopped by the caller")
)

// Visit is called for each member of the outermost object: its key, unescaped, and
// the data from the first byte of its value on. That value has not been checked
// yet. Returning false stops the scan.
type Visit func(key, rest []byte) bool

// Value checks the value at the start of data, after any white space, and returns
// the offset of its end. visit may be nil.
//
// With [ErrSyntax] and [ErrDepth] the offset is that of the byte at fault, and
// with [ErrStopped] that of the member's value. [ErrShort] means that more data
// could still make a value; a bare number is short until something follows it.
func Value(data []byte, visit Visit) (int, error) {
	var (
		closers [MaxDepth]byte
		depth   int
		i       int
		keyed   bool // whether a key comes before the next value
		err     error
	)
	for {
		if i = Space(data, i); i == len(data) {
			return i, ErrShort
		}
		if keyed {
			if data[i] != '"' {
				return i, ErrSyntax
			}
			start := i
			end, escaped, err := scanString(data, i)
			if err != nil {
				return end, err
			}
			if i = Space(data, end); i == len(data) {
				return i, ErrShort
			}
			if data[i] != ':' {
				return i, ErrSyntax
			}
			if i = Space(data, i+1); i == len(data) {
				return i, ErrShort
			}
			if depth == 1 && visit != nil && !visit(unquote(data[start:end], escaped), data[i:]) {
				return i, ErrStopped
			}
		}

		switch c := data[i]; c {
		case '"':
			i, _, err = scanString(data, i)
		case '{', '[':
			if depth == MaxDepth {
				return i, ErrDepth
			}
			closer := c + 2 // in ASCII, for both kinds of bracket
			if i = Space(data, i+1); i == len(data) || data[i] != closer {
				closers[depth], keyed = closer, c == '{'
				depth++
				continue
			}
			i++
		case 't':
			i, err = scanWord(data, i, "true")
		case 'f':
			i, err = scanWord(data, i, "false")
		case 'n':
			i, err = scanWord(data, i, "null")
		default:
			i, err = scanNumber(data, i)
		}
		if err != nil {
			return i, err
		}

		for ; ; depth, i = depth-1, i+1 {
			if depth == 0 {
				return i, nil
			}
			if i = Space(data, i); i == len(data) {
				return i, ErrShort
			}
			if data[i] != closers[depth-1] {
				break
			}
		}
		if data[i] != ',' {
			return i, ErrSyntax
		}
		i++
		keyed = closers[depth-1] == '}'
	}
}

// Text returns the content of the string at the start of data, or false if there
// is none. It allocates only for a string with escapes.
func Text(data []byte) ([]byte, bool) {
	if len(data) == 0 || data[0] != '"' {
		return nil, false
	}
	end, escaped, err := scanString(data, 0)
	if err != nil {
		return nil, false
	}
	return unquote(data[:end], escaped), true
}

// Space returns the offset of the first byte from i on that is not white space.
func Space(data []byte, i int) int {
	for i < len(data) && data[i] <= ' ' && (data[i] == ' ' || data[i] == '\n' || data[i] == '\t' || data[i] == '\r') {
		i++
	}
	return i
}

func unquote(quoted []byte, escaped bool) []byte {
	if escaped {
		return unescape(quoted)
	}
	return quoted[1 : len(quoted)-1]
}

func unescape(quoted []byte) []byte {
	var s string
	_ = json.Unmarshal(quoted, &s) // scanString has checked it
	return []byte(s)
}

// scanString starts at the opening quote.
func scanString(data []byte, i int) (end int, escaped bool, err error) {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	for i++; i < len(data); {
		if i+8 <= len(data) {
			// Find quotes, backslashes and control codes, eight bytes at a time.
			// A borrow can set a false bit, but only above a true one.
			w := binary.LittleEndian.Uint64(data[i:])
			hits := (((w ^ ones*'"') - ones) | ((w ^ ones*'\\') - ones) | (w - ones*' ')) &^ w & highs
			if hits == 0 {
				i += 8
				continue
			}
			i += bits.TrailingZeros64(hits) >> 3
		}
		switch c := data[i]; {
		case c == '"':
			return i + 1, escaped, nil
		case c == '\\':
			if i, err = scanEscape(data, i+1); err != nil {
				return i, true, err
			}
			escaped = true
		case c < ' ':
			return i, escaped, ErrSyntax
		default:
			i++
		}
	}
	return i, escaped, ErrShort
}

// scanEscape starts after the backslash.
func scanEscape(data []byte, i int) (int, error) {
	if i == len(data) {
		return i, ErrShort
	}
	switch data[i] {
	case '"', '\\', '/', 'b', 'f', 'n', 'r', 't':
		return i + 1, nil
	case 'u':
		for range 4 {
			i++
			if i == len(data) {
				return i, ErrShort
			}
			if !isDigit(data[i]) && (data[i]|0x20)-'a' > 'f'-'a' {
				return i, ErrSyntax
			}
		}
		return i + 1, nil
	}
	return i, ErrSyntax
}

func scanWord(data []byte, i int, word string) (int, error) {
	if bytes.HasPrefix(data[i:], []byte(word)) {
		return i + len(word), nil
	}
	for n := 0; i < len(data); i, n = i+1, n+1 {
		if data[i] != word[n] {
			return i, ErrSyntax
		}
	}
	return i, ErrShort
}

func scanNumber(data []byte, i int) (int, error) {
	if data[i] == '-' {
		i++
	}
	var err error
	if i+1 < len(data) && data[i] == '0' {
		i++
	} else if i, err = scanDigits(data, i); err != nil {
		return i, err
	}
	if data[i] == '.' {
		if i, err = scanDigits(data, i+1); err != nil {
			return i, err
		}
	}
	if data[i]|0x20 != 'e' {
		return i, nil
	}
	i++
	if i < len(data) && (data[i] == '+' || data[i] == '-') {
		i++
	}
	return scanDigits(data, i)
}

// scanDigits wants at least one digit, and a byte after the last.
func scanDigits(data []byte, i int) (int, error) {
	start := i
	for i < len(data) && isDigit(data[i]) {
		i++
	}
	switch i {
	case len(data):
		return i, ErrShort
	case start:
		return i, ErrSyntax
	}
	return i, nil
}

func isDigit(c byte) bool { return c-'0' <= 9 }
