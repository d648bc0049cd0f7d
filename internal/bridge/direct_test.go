package bridge

import (
	"slices"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"
)

func TestThisFasthttpCanBeFilledDirectly(t *testing.T) {
	if !directWorks() {
		t.Error(directMissing)
	}
}

func request(target string, fields ...string) string {
	return "POST " + target + " HTTP/1.1\r\n" + strings.Join(append(fields, "Host: Example.com:80"), "\r\n") + "\r\n\r\n"
}

// heads says of each whether it is filled in directly.
var heads = map[string]bool{
	request("/"): true, request("/a/b.c/?q=/.//%#f"): true, request("/?"): true, request("/a?b?c"): true,
	request("//a/./b/../%41"): true, request("/a\\..\\b"): true, request("/.well-known/\xff#?"): true,
	request("/", "x-lower-CASE--1a: v", "Empty:", "Tab:\t a\tb \t", "Cookie: a=b", "cookie: c=d", "^_`|: v"):       true,
	request("/", "User-Agent: a", "USER-AGENT:", "Content-Type: t", "Content-Length: 007", "Expect: 100-continue"): true,
	request("/", "Connection: Close"): true, request("/", "connection: Keep-Alive", "Connection: close"): true,

	request("/a b"): false, request("/?\t"): false, request("*"): false, request("http://h/"): false,
	request("/", "Connection: Upgrade, close"): false, request("/", "Content-Length: 1234567890"): false,
	request("/", "Content-Type: a", "Content-Type: b"): false, request("/", "Content-Type:", "Content-Type: b"): false,
	request("/", "A: b", "Transfer-Encoding: chunked"): false, request("/", "Trailer: A"): false,
	request("/", strings.Repeat("A: b\r\n", 64)+"C: d"): false,
	"GET / HTTP/1.0\r\nHost: h\r\n\r\n":                 false, "GET / HTTP/1.1\r\nHost:\r\n\r\n": false, "GET / HTTP/1.1\r\nHost: u@h\r\n\r\n": false,
}

func TestOrdinaryHeadsAreFilledDirectlyAndOthersParsed(t *testing.T) {
	template := NewTemplate(&fasthttp.Server{}, nil)
	for head, want := range heads {
		if filled, _ := template.compare([]byte(head), false); filled != want {
			t.Errorf("%q: filled is %v", head, filled)
		}
	}
}

// FuzzFill checks that a filled request is, field for field, the parsed one.
func FuzzFill(f *testing.F) {
	for head := range heads {
		f.Add([]byte(head), false, false)
		f.Add([]byte(head), true, true)
	}
	f.Fuzz(func(t *testing.T, head []byte, tls, verbatim bool) {
		template := NewTemplate(&fasthttp.Server{DisableHeaderNamesNormalizing: verbatim}, nil)
		head = slices.Grow(slices.Clip(head), len(head)%2*block) // with and without room to read past its end
		if _, difference := template.compare(head, tls); difference != "" {
			t.Errorf("%q\n%s", head, difference)
		}
	})
}
