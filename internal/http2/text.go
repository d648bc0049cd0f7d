package http2

import (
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

// hasBelow reports whether s has DEL, or a byte below limit, which is at most 128.
func hasBelow[S string | []byte](s S, limit byte) bool {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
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

func isLowerToken(s string) bool {
	for i := range len(s) {
		if classes[s[i]]&lowerToken == 0 {
			return false
		}
	}
	return true
}
