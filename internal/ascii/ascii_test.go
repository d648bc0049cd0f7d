package ascii

import (
	"net/textproto"
	"regexp"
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
				b := []byte(strings.Repeat(filler, longest+Slack))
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
		if got, portable := IndexControl(b), indexControl(b); got != want || portable != want {
			t.Fatalf("%q: got %d and %d, want %d", b, got, portable, want)
		}
	})
}

func TestFieldRecognisesExactlyTheUsualLines(t *testing.T) {
	usual := regexp.MustCompile(`^([A-Za-z-]+): [^\x00- \x7f](?:[^\x00-\x1f\x7f]*[^\x00- \x7f])?\r\n`)
	check := func(b []byte) {
		var colon, end int
		match := usual.FindSubmatchIndex(b)
		if match != nil {
			colon, end = match[3], match[1]-2
		}
		capitalised := colon > 0 && string(b[:colon]) == textproto.CanonicalMIMEHeaderKey(string(b[:colon]))
		for i, scan := range [...]func([]byte) (int, int, bool){field, Field} {
			c, e, ok := scan(b)
			if gaveUp := i == 1 && c == 0 && cap(b) < end+2+Slack; !gaveUp && (c != colon || e != end || ok != capitalised) {
				t.Fatalf("%q, function %d: got %d, %d, %t; want %d, %d, %t", b, i, c, e, ok, colon, end, capitalised)
			}
		}
	}
	for _, line := range []string{"A: b\r\n", "Content-Security-Policy-Report-Only: a: b\r\n", "Fifteen-Letters-X: 0123456789abcdef\r\n", "a--b-: \xff\r\nC: d\r\n"} {
		b := []byte(line + strings.Repeat("\r\n", Slack))
		for size := range len(b) {
			check(b[:size])
			check(b[:size:size])
		}
		for i := range len(line) * 256 {
			b[i/256] = byte(i)
			check(b[:len(line)])
			b[i/256] = line[i/256]
		}
	}
}

func TestCapitaliseAgreesWithTheStandardLibrary(t *testing.T) { // within a block and across two
	everyChange([]string{"a", "Z9-_b-"}, 18, func(given []byte) {
		name, after := string(given), string(given[len(given):cap(given)])
		small := indexOrLen(given, func(c byte) bool { return c != '-' && (c < 'a' || c > 'z') }) == len(given)
		isToken := !strings.ContainsFunc(name, func(c rune) bool { return c <= ' ' || c >= 0x7f || strings.ContainsRune(`"(),/:;<=>?@[\]{}`, c) })
		for i, recase := range [...]func([]byte) bool{capitalise, Capitalise} {
			b := []byte(name + after)
			if recase(b[:len(name)]) != small || isToken && string(b[:len(name)]) != textproto.CanonicalMIMEHeaderKey(name) || string(b[len(name):]) != after {
				t.Fatalf("function %d: %q became %q; small: %t", i, name, b, small)
			}
		}
	})
}
