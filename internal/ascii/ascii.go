// Package ascii scans and recases the text of heads, many bytes at a time. It knows
// nothing of what the text means.
package ascii

import (
	"encoding/binary"
	"math/bits"
)

const ones, tops = 0x0101010101010101, 0x8080808080808080

// within sets the top bit of each byte of w that lies between low and high. A byte
// outside ASCII spoils the answer for itself and for the bytes after it.
func within(w uint64, low, high byte) uint64 {
	return (w + uint64(0x80-low)*ones) &^ (w + uint64(0x7f-high)*ones)
}

// NamePrefix returns how many bytes at the start of b are known to be letters or
// dashes, of which nearly every field name is made. It may stop short in the last seven.
func NamePrefix(b []byte) (n int) {
	for ; len(b) >= 8; b, n = b[8:], n+8 {
		w := binary.LittleEndian.Uint64(b)
		if other := (^(within(w|0x20*ones, 'a', 'z') | within(w, '-', '-')) | w) & tops; other != 0 {
			return n + bits.TrailingZeros64(other)/8
		}
	}
	return n
}

// Capitalise gives each word of a field's name a capital and no other, and reports
// whether the name had only small letters and dashes. It garbles a name that is not
// ASCII. The seven bytes after the name must be within its capacity.
func Capitalise(name []byte) (wasSmall bool) {
	var other uint64
	for i, begins := 0, uint64(0x80); i < len(name); i += 8 {
		word, live := name[i:i+8], uint64(tops)
		if past := i + 8 - len(name); past > 0 {
			live >>= 8 * past & 63
		}
		w := binary.LittleEndian.Uint64(word)
		letters, dashes := within(w|0x20*ones, 'a', 'z')&live, within(w, '-', '-')
		other |= (^(letters&(w<<2) | dashes) | w) & live
		binary.LittleEndian.PutUint64(word, (w|letters>>2)&^((letters&(begins|dashes<<8))>>2))
		begins = dashes >> 56
	}
	return other == 0
}
