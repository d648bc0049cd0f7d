// Package ascii scans and recases the text of heads, many bytes at a time. It knows
// nothing of what the text means.
//
// On amd64 it uses SSE2, which every such processor has. This file has the same
// functions for all others, and the tests hold the two to the same results.
package ascii

import (
	"encoding/binary"
	"math/bits"
)

// Slack is how much spare capacity [Capitalise] needs after a name, and [Field] after a line.
const Slack = 16

const ones, tops = 0x0101010101010101, 0x8080808080808080

// within sets the top bit of each byte of w that lies between low and high. A byte
// outside ASCII spoils the answer for itself and for the bytes after it.
func within(w uint64, low, high byte) uint64 {
	return (w + uint64(0x80-low)*ones) &^ (w + uint64(0x7f-high)*ones)
}

func indexControl(b []byte) int {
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

func field(b []byte) (colon, end int, capitalised bool) {
	capitalised = true
	for begins := true; colon < len(b); colon++ {
		c := b[colon]
		if letter := c|0x20-'a' < 26; !letter && c != '-' {
			break
		} else if letter && (c < 'a') != begins {
			capitalised = false
		}
		begins = c == '-'
	}
	end = colon + indexControl(b[colon:])
	if colon == 0 || end+2 > len(b) || string(b[colon:colon+2]) != ": " || string(b[end:end+2]) != "\r\n" || b[colon+2] == ' ' || b[end-1] == ' ' {
		return 0, 0, false
	}
	return colon, end, capitalised
}

func capitalise(name []byte) (wasSmall bool) {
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
