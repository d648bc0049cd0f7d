package h2

import (
	"iter"
	"maps"
	"net/http"
	"slices"
	"strings"
)

// Messages cross between net/http and fasthttp as HTTP/1 text. That way fasthttp's
// own parser and serialiser decide every default and special field, and a handler
// sees and sends over HTTP/2 just what it would over HTTP/1.1.

// AppendHead appends the head of r. net/http has refused line ends in its parts.
func AppendHead(b []byte, r *http.Request) []byte {
	b = append(append(append(b, r.Method...), ' '), r.RequestURI...)
	b = appendField(append(b, " HTTP/1.1\r\n"...), "Host", r.Host)
	if len(r.Trailer) > 0 {
		b = appendField(b, "Trailer", strings.Join(slices.Sorted(maps.Keys(r.Trailer)), ", "))
	}
	if r.ContentLength < 0 {
		b = appendField(b, "Transfer-Encoding", "chunked")
	}
	return appendFields(b, r.Header)
}

// appendFields ends with the empty line. It leaves out Host, for which :authority
// speaks (RFC 9113, section 8.3.1).
func appendFields(b []byte, h http.Header) []byte {
	for name, values := range h {
		for _, value := range values {
			if name != "Host" {
				b = appendField(b, name, value)
			}
		}
	}
	return append(b, "\r\n"...)
}

func appendField(b []byte, name, value string) []byte {
	return append(append(append(append(b, name...), ": "...), value...), "\r\n"...)
}

// fields yields the field lines of HTTP/1 text, less those that are about an
// HTTP/1 connection and are forbidden here (RFC 9113, section 8.2.2).
func fields(text string) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for line := range strings.SplitSeq(text, "\r\n") {
			name, value, ok := strings.Cut(line, ": ")
			switch name = http.CanonicalHeaderKey(name); name {
			case "Connection", "Keep-Alive", "Proxy-Connection", "Transfer-Encoding", "Upgrade":
			default:
				if ok && !yield(name, value) {
					return
				}
			}
		}
	}
}

// addHead adds the fields of a reply's head to h.
func addHead(h http.Header, head []byte) {
	_, text, _ := strings.Cut(string(head), "\r\n")
	values := make([]string, 0, strings.Count(text, "\n")) // one array for all of them
	for name, value := range fields(text) {
		if values = append(values, value); len(h[name]) == 0 {
			h[name] = values[len(values)-1 : len(values) : len(values)]
		} else {
			h[name] = append(h[name], value)
		}
	}
}
