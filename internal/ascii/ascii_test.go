package ascii

import (
	"net/textproto"
	"slices"
	"strings"
	"testing"
)

// everyChange calls check with each filler at each length, with each of its bytes
// replaced by every other in turn. More of the filler follows within the capacity.
func everyChange(fillers []string, longest int, check func(b []byte)) {
	for _, filler := range fillers {
		for size := 1; size <= longest; size++ {
			for i := range size * 256 {
				b := []byte(strings.Repeat(filler, longest+8))
				b[i/256] = byte(i)
				check(b[:size])
			}
		}
	}
}

func indexOrLen(b []byte, match func(byte) bool) int {
	if i := slices.IndexFunc(b, match); i >= 0 {
		return i
	}
	return len(b)
}

func TestIndexControlFindsEveryByteAtEveryPlace(t *testing.T) {
	everyChange([]string{" ", "\x80\xff~", "abcdefghijklmnopqrstuvw\r"}, 35, func(b []byte) {
		want := indexOrLen(b, func(c byte) bool { return c < ' ' || c == 0x7f })
		if got := IndexControl(b); got != want {
			t.Fatalf("%q: got %d, want %d", b, got, want)
		}
	})
}

func TestNamePrefixTakesOnlyLettersAndDashes(t *testing.T) {
	everyChange([]string{"a", "Z-"}, 18, func(b []byte) {
		want := indexOrLen(b, func(c byte) bool { return c != '-' && (c|0x20 < 'a' || c|0x20 > 'z') })
		if got := NamePrefix(b); got != min(want, len(b)/8*8) {
			t.Fatalf("%q: got %d of %d", b, got, want)
		}
	})
}

func TestCapitaliseAgreesWithTheStandardLibrary(t *testing.T) {
	everyChange([]string{"a", "-", "Z9-", "_b"}, 18, func(b []byte) {
		name, after := string(b), string(b[len(b):cap(b)])
		small := indexOrLen(b, func(c byte) bool { return c != '-' && (c < 'a' || c > 'z') }) == len(b)
		isToken := !strings.ContainsFunc(name, func(c rune) bool { return c <= ' ' || c >= 0x7f || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, c) })
		if Capitalise(b) != small || isToken && string(b) != textproto.CanonicalMIMEHeaderKey(name) || string(b[len(b):cap(b)]) != after {
			t.Fatalf("%q became %q; small: %t", name, b[:cap(b)], small)
		}
	})
}
