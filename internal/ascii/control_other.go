//go:build !amd64 || purego

package ascii

import (
	"encoding/binary"
	"math/bits"
)

// IndexControl returns the index of the first control byte or DEL in b, or len(b).
func IndexControl(b []byte) int {
	i := 0
	for ; i+8 <= len(b); i += 8 {
		w := binary.LittleEndian.Uint64(b[i:])
		// Subtracting n sets the top bit of a byte below n. The borrow may set those
		// of later bytes too, but only the first counts.
		if found := ((w - ' '*ones) | ((w ^ (0x7f * ones)) - ones)) &^ w & tops; found != 0 {
			return i + bits.TrailingZeros64(found)/8
		}
	}
	for i < len(b) && b[i] >= ' ' && b[i] != 0x7f {
		i++
	}
	return i
}
