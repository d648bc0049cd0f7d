package http1

import (
	"encoding/binary"
	"math/bits"
)

// lines walks the lines of a buffer that grows between calls.
type lines struct {
	start    int // of the next line
	searched int // from start to here are only bytes that a line may hold
}

// next returns the bounds of the next line, without its CRLF. end is negative if
// the line is incomplete.
func (l *lines) next(b []byte) (start, end int, err *Error) {
	i := l.searched
	for {
		if i = indexControl(b, i); i >= len(b) || b[i] != '\t' {
			break
		}
		i++
	}
	switch {
	case i+1 < len(b) && b[i] == '\r' && b[i+1] == '\n':
		start, l.start, l.searched = l.start, i+2, i+2
		return start, i, nil
	case i >= len(b) || i == len(b)-1 && b[i] == '\r':
		l.searched = i
		return 0, -1, nil
	case b[i] == '\n':
		return 0, -1, ErrLineEnding
	}
	return 0, -1, ErrControl
}

// indexControl returns the index of the first control byte from i on, or an index
// at or past the end. It tests eight bytes at a time.
func indexControl(b []byte, i int) int {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	for ; i+8 <= len(b); i += 8 {
		w := binary.LittleEndian.Uint64(b[i:])
		// Subtracting n sets the top bit of a byte below n. The borrow may set those
		// of later bytes too, but only the first counts.
		del := w ^ (0x7f * ones)
		if found := ((w-' '*ones)&^w | (del-ones)&^del) & tops; found != 0 {
			return i + bits.TrailingZeros64(found)/8
		}
	}
	for i < len(b) && b[i] >= ' ' && b[i] != 0x7f {
		i++
	}
	return i
}
