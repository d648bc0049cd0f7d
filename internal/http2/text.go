package http2

import (
	"encoding/binary"
	"strings"
)

// The classes of a byte.
const (
	token      = 0x01 // RFC 9110, section 5.6.2
	lowerToken = 0x02
	letter     = 'a' ^ 'A' // in lower case
)

var classes = func() (set [256]uint8) {
	for _, c := range "!#$%&'*+-.^_`|~0123456789" {
		set[c] = token | lowerToken
	}
	for c := 'a'; c <= 'z'; c++ {
		set[c], set[c^letter] = token|lowerToken|letter, token
	}
	return set
}()

func isToken(s string) bool {
	for i := range len(s) {
		if classes[s[i]]&token == 0 {
			return false
		}
	}
	return s != ""
}

// isAuthority refuses userinfo (section 8.3.1), which parsers do not split off alike.
func isAuthority(s string) bool { return isWord(s) && strings.IndexByte(s, '@') < 0 }

// equalFold does not take the Kelvin sign for a k, or a long s for an s.
func equalFold(a, b string) bool { return len(a) == len(b) && strings.EqualFold(a, b) }

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

// isWord reports whether s has no space and no control character.
func isWord(s string) bool { return !hasBelow(s, ' '+1) }

// The functions below work on eight bytes at a time.
const ones, tops = 0x0101010101010101, 0x8080808080808080

// hasBelow reports whether s has DEL, or a byte below limit, which is at most 128.
func hasBelow[S string | []byte](s S, limit byte) bool {
	if len(s) < 8 {
		for i := range len(s) {
			if s[i] < limit || s[i] == 0x7f {
				return true
			}
		}
		return false
	}
	// Subtracting n sets the top bit of a byte below n. The last word overlaps.
	test := func(s S) uint64 {
		w := uint64(s[0]) | uint64(s[1])<<8 | uint64(s[2])<<16 | uint64(s[3])<<24 |
			uint64(s[4])<<32 | uint64(s[5])<<40 | uint64(s[6])<<48 | uint64(s[7])<<56
		return ((w - uint64(limit)*ones) | ((w ^ (0x7f * ones)) - ones)) &^ w
	}
	found := test(s[len(s)-8:])
	for ; len(s) > 8; s = s[8:] {
		found |= test(s)
	}
	return found&tops != 0
}

// capitalise gives each word of a name a capital, and reports whether it was a token in
// lower case. The seven bytes after the name must be within its capacity.
func capitalise(name []byte) bool {
	within := func(w uint64, low, high byte) uint64 {
		return (w + uint64(0x80-low)*ones) &^ (w + uint64(0x7f-high)*ones)
	}
	for i, begins := 0, uint64(0x80); i < len(name); i += 8 {
		word, live := name[i:i+8], uint64(tops)>>(8*max(i+8-len(name), 0))
		w := binary.LittleEndian.Uint64(word)
		letters, dashes := within(w, 'a', 'z')&live, within(w, '-', '-')&live
		if others := live &^ (letters | dashes | within(w, '0', '9')); w&live|others != 0 && !isLowerToken(name[i:min(i+8, len(name))]) {
			return false
		}
		binary.LittleEndian.PutUint64(word, w^(letters&(begins|dashes<<8))>>2)
		begins = dashes >> 56
	}
	return len(name) > 0
}

func isLowerToken(b []byte) bool {
	for _, c := range b {
		if classes[c]&lowerToken == 0 {
			return false
		}
	}
	return true
}
