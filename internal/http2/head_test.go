package http2

import (
	"slices"
	"strings"
	"testing"
	"time"
)

const getHead = "GET / HTTP/1.1\r\nHost: example.com\r\n"

// replacing returns a GET in which one pseudo-header has another value.
func replacing(name, value string) []string {
	fields := request("GET")
	fields[slices.Index(fields, name)+1] = value
	return fields
}

var heads = []struct {
	name   string
	fields []string
	ends   bool
	text   string // or empty if it is too large
	fault  *Error
}{
	{"plain", request("GET", "x-api-key", "a\tb"), true, getHead + "X-Api-Key: a\tb\r\n\r\n", nil},
	{"crumbs", request("GET", "cookie", "a=1", "te", "Trailers", "cookie", "b=2"), true, getHead + "Cookie: a=1; b=2\r\nTe: Trailers\r\n\r\n", nil},
	{"same host", request("GET", "host", "EXAMPLE.com"), true, getHead + "\r\n", nil},
	{"host alone", append(request("GET")[:6], "host", "example.com"), true, getHead + "\r\n", nil},
	{"no length", request("GET"), false, getHead + "Transfer-Encoding: chunked\r\n\r\n", nil},
	{"length", request("GET", "content-length", "3"), false, getHead + "Content-Length: 3\r\n\r\n", nil},
	{"asterisk", []string{":method", "OPTIONS", ":scheme", "http", ":path", "*"}, true, "OPTIONS * HTTP/1.1\r\n\r\n", nil},
	{"connect", []string{":method", "CONNECT", ":authority", "a:1"}, true, "CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n\r\n", nil},
	{"long", request("GET", "a", strings.Repeat("b", testLimits.MaxHead)), true, "", nil},
	{"many crumbs", request("GET", slices.Repeat([]string{"cookie", "a"}, maxFields)...), true, "", nil},
	{"many trailers", request("GET", "trailer", strings.Repeat("a,", maxFields)), true, "", nil},

	{"empty", nil, true, "", errPseudo},
	{"no method", request("GET")[2:], true, "", errPseudo},
	{"connect with a path", request("CONNECT"), true, "", errPseudo},
	{"space in the method", request("GET /a"), true, "", errPseudo},
	{"no scheme", replacing(":scheme", ""), true, "", errPseudo},
	{"relative path", replacing(":path", "http://a/"), true, "", errPseudo},
	{"asterisk in a GET", replacing(":path", "*"), true, "", errPseudo},
	{"space in the path", replacing(":path", "/ HTTP/1.1"), true, "", errPseudo},
	{"line in the authority", replacing(":authority", "a\r\nb:c"), true, "", errPseudo},
	{"userinfo", replacing(":authority", "a@example.com"), true, "", errPseudo},
	{"repeated", request("GET", ":path", "/"), true, "", errPseudo},
	{"unknown", request("GET", ":status", "200"), true, "", errPseudo},
	{"late", append(request("GET")[:6], "a", "b", ":authority", "c"), true, "", errPseudo},
	{"capital", request("GET", "Accept", "a"), true, "", errFieldName},
	{"colon in a name", request("GET", "a:b", "c"), true, "", errFieldName},
	{"no name", request("GET", "", "a"), true, "", errFieldName},
	{"line in a value", request("GET", "a", "12345678\nb: c"), true, "", errFieldValue},
	{"line in a crumb", request("GET", "cookie", "a", "cookie", "b\rc"), true, "", errFieldValue},
	{"NUL", request("GET", "a", "\x00"), true, "", errFieldValue},
	{"outer space", request("GET", "a", "b "), true, "", errFieldValue},
	{"chunked", request("GET", "transfer-encoding", "chunked"), false, "", errHopByHop},
	{"te", request("GET", "te", "gzip"), true, "", errHopByHop},
	{"te with a long s", request("GET", "te", "trailer\u017f"), true, "", errHopByHop},
	{"other host", request("GET", "host", "example.org"), true, "", errHost},
	{"signed length", request("GET", "content-length", "+1"), false, "", errLength},
	{"two lengths", request("GET", "content-length", "1", "content-length", "1"), false, "", errLength},
	{"length with no body", request("GET", "content-length", "1"), true, "", errLength},
}

func TestAHeadBecomesTextOrEndsOnlyItsStream(t *testing.T) {
	for _, test := range heads {
		t.Run(test.name, func(t *testing.T) {
			s, client := greeted(t)
			client.fields(1, test.ends, test.fields...)
			client.get(3)
			s.feed(client.take())
			if st := s.opened[1]; s.fault != test.fault || (st == nil) != (test.fault != nil) {
				t.Errorf("the fault is %v, want %v", s.fault, test.fault)
			} else if st != nil && (string(st.Head) != test.text || st.TooLarge != (test.text == "")) {
				t.Errorf("the head is %q, want %q; too large: %t", st.Head, test.text, st.TooLarge)
			}
			if next := s.opened[3]; next == nil || string(next.Head) != getHead+"\r\n" {
				t.Errorf("the next request is %+v; error: %v", next, s.err)
			}
		})
	}
}

func TestARepeatedGETAllocatesNothing(t *testing.T) {
	var c Conn[struct{}]
	var stream testStream
	c.Init(testLimits, func() *testStream { return &stream })
	client, head, block, served := newScript().greet(), []byte("HTTP/1.1 200 OK\r\nServer: a\r\n\r\n"), []byte(nil), 0
	serve := func(in []byte) {
		for len(in) > 0 {
			e, used, err := c.Receive(in, time.Second)
			if in = in[used:]; err != nil {
				t.Fatal(err)
			} else if e.Kind == Request {
				block = AppendReply(block[:0], 200, head)
				c.SendHeaders(e.Stream, block, false)
				c.SendData(e.Stream, head, nil, true)
				if c.Pump(maxFrame); e.Stream.Closed() {
					served++
				}
			}
		}
		c.Out.Reset()
	}
	const runs = 100
	var requests [][]byte
	for i := range runs + 1 { // one warms up
		client.get(uint32(2*i + 1))
		requests = append(requests, client.take())
	}
	if n := testing.AllocsPerRun(runs, func() { serve(requests[served]) }); n != 0 || served != len(requests) {
		t.Errorf("%v allocations for each of %d requests", n, served)
	}
}
