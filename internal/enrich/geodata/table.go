package geodata

import (
	"encoding/binary"
	"math/bits"
	"sort"
)

// A table maps every uint64 key to a value, as sorted ranges. It is searched in place.
//
//	uint32       the number of blocks
//	index        for each block: its first key (uint64), and its offset in the entries (uint32)
//	entries      for each range: a step (not in a block's first entry) and a value, both uvarints
//
// A step is the distance from the previous range's start. Networks are aligned, so
// steps end in many zero bits, and are stored as a byte that counts those bits
// followed by what is left. Fixed-size numbers are little-endian.
type table []byte

const (
	blockSize      = 32 // entries; a look-up decodes half a block on average
	indexEntrySize = 12
)

// entry is the value of the keys from start up to the next entry's start. Zero means none.
type entry struct{ start, value uint64 }

// encodeTable needs entries with strictly increasing starts.
func encodeTable(entries []entry) table {
	var index, body []byte
	for i, e := range entries {
		if i%blockSize == 0 {
			index = binary.LittleEndian.AppendUint64(index, e.start)
			index = binary.LittleEndian.AppendUint32(index, uint32(len(body)))
		} else {
			step := e.start - entries[i-1].start
			zeros := bits.TrailingZeros64(step)
			body = append(body, byte(zeros))
			body = binary.AppendUvarint(body, step>>zeros)
		}
		body = binary.AppendUvarint(body, e.value)
	}
	t := binary.LittleEndian.AppendUint32(nil, uint32(len(index)/indexEntrySize))
	t = append(t, index...)
	return append(t, body...)
}

func (t table) lookup(key uint64) uint64 {
	blocks := int(binary.LittleEndian.Uint32(t))
	index := t[4:]
	body := index[blocks*indexEntrySize:]
	firstKey := func(block int) uint64 { return binary.LittleEndian.Uint64(index[block*indexEntrySize:]) }
	offset := func(block int) uint32 { return binary.LittleEndian.Uint32(index[block*indexEntrySize+8:]) }

	next := sort.Search(blocks, func(block int) bool { return firstKey(block) > key })
	if next == 0 {
		return 0
	}
	if next < blocks {
		body = body[:offset(next)]
	}
	body = body[offset(next-1):]
	for start := firstKey(next - 1); ; {
		value, size := binary.Uvarint(body)
		body = body[size:]
		if len(body) == 0 {
			return value
		}
		step, size := binary.Uvarint(body[1:])
		start += step << body[0]
		if start > key {
			return value
		}
		body = body[1+size:]
	}
}
