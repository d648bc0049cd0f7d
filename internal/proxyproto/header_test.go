package proxyproto

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
)

// parse feeds at most step bytes at a time, and returns what it did not take.
func parse(input string, step int) (h Header, rest string, err error) {
	var p Parser
	for p.Need() > 0 {
		n := min(p.Need(), step, len(input))
		if n == 0 {
			return h, "", io.ErrUnexpectedEOF
		}
		if err := p.Feed([]byte(input[:n])); err != nil {
			return h, "", err
		}
		input = input[n:]
	}
	h, err = p.Header()
	return h, input, err
}

func v2(kind, payload string) string {
	return v2Signature + kind + string([]byte{byte(len(payload) >> 8), byte(len(payload))}) + payload
}

const inetEnds = "\x01\x02\x03\x04\x05\x06\x07\x08\x00\x09\x01\x00"

func TestAHeaderIsReadInAnyPiecesAndNothingAfterIt(t *testing.T) {
	const none = "{invalid AddrPort invalid AddrPort}"
	loopback6 := strings.Repeat("\x00", 15) + "\x01"
	for input, want := range map[string]string{
		"PROXY TCP4 1.2.3.4 5.6.7.8 0 65535\r\n":               "{1.2.3.4:0 5.6.7.8:65535}",
		"PROXY TCP6 ::ffff:1.2.3.4 ::1 1 22\r\n":               "{1.2.3.4:1 [::1]:22}",
		"PROXY UNKNOWN\r\n":                                    none,
		"PROXY UNKNOWN " + strings.Repeat("x", 91) + "\r\n":    none,
		v2("\x21\x11", inetEnds):                               "{1.2.3.4:9 5.6.7.8:256}",
		v2("\x21\x11", inetEnds+strings.Repeat("\x04", 5000)):  "{1.2.3.4:9 5.6.7.8:256}",
		v2("\x21\x21", loopback6+loopback6+"\x00\x01\x00\x02"): "{[::1]:1 [::1]:2}",
		v2("\x20\x11", inetEnds):                               none,
		v2("\x21\x00", ""):                                     none,
		v2("\x21\x31", strings.Repeat("a", 216)):               none,
	} {
		for step := 1; step < 20; step++ {
			if h, rest, err := parse(input+"\r\nGET", step); fmt.Sprint(h) != want || rest != "\r\nGET" || err != nil {
				t.Fatalf("%.60q by %d: %v, then %q, %v", input, step, h, rest, err)
			}
		}
	}
}

func TestABadHeaderIsRefused(t *testing.T) {
	for input, want := range map[string]error{
		"G":         ErrMissing,
		"POST":      ErrMissing,
		"\x16":      ErrMissing,
		"\r\n\r\nG": ErrMissing,
		"PROXY UNKNOWN " + strings.Repeat("x", 92) + "\r\n": ErrTooLong,
		v2Signature + "\x21\x11\xff\xff":                    ErrTooLong,
		"PROXY \r\n":                                        ErrMalformed,
		"PROXY UNKNOWN\n":                                   ErrMalformed,
		"PROXY TCP4 ::1 ::1 1 2\r\n":                        ErrMalformed,
		"PROXY TCP6 fe80::1%lo ::1 1 2\r\n":                 ErrMalformed,
		"PROXY TCP4 1.2.3.4 5.6.7.8 01 2\r\n":               ErrMalformed,
		"PROXY TCP4 1.2.3.4 5.6.7.8 1 65536\r\n":            ErrMalformed,
		"PROXY TCP4 1.2.3.4 5.6.7.8 1 \r\n":                 ErrMalformed,
		v2("\x21\x11", inetEnds[1:]):                        ErrMalformed,
		v2("\x22\x11", inetEnds):                            ErrMalformed,
		v2("\x21\x41", inetEnds):                            ErrMalformed,
	} {
		for step := 1; step < 20; step++ {
			if _, _, err := parse(input, step); !errors.Is(err, want) {
				t.Fatalf("%q by %d: %v, want %v", input, step, err, want)
			}
		}
	}
}
