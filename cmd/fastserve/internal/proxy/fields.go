package proxy

import (
	"bytes"
	"strings"
	"time"

	"github.com/valyala/fasthttp"
)

type text interface{ string | []byte }

func appendField[N, V text](dst []byte, name N, value V) []byte {
	dst = append(dst, name...)
	dst = append(dst, ": "...)
	dst = append(dst, value...)
	return append(dst, "\r\n"...)
}

// nextToken cuts the first element off a comma-separated list.
func nextToken(list []byte) (token, rest []byte) {
	token, rest, _ = bytes.Cut(list, []byte(","))
	return bytes.TrimSpace(token), rest
}

func hasToken[T text](list []byte, want T) bool {
	for len(list) > 0 {
		var token []byte
		if token, list = nextToken(list); bytes.EqualFold(token, []byte(want)) {
			return true
		}
	}
	return false
}

func hasPrefixFold(b []byte, prefix string) bool {
	return len(b) >= len(prefix) && bytes.EqualFold(b[:len(prefix)], []byte(prefix))
}

// isEventStream reports whether the first media type in value is server-sent events.
func isEventStream(value []byte) bool { return hasPrefixFold(value, "text/event-stream") }

// connectionOptions is what a message's Connection fields say.
type connectionOptions struct {
	upgrade bool
	named   map[string]bool // other fields meant for this hop alone, in lower case
}

func parseConnection(values [][]byte) connectionOptions {
	var c connectionOptions
	for _, list := range values {
		for len(list) > 0 {
			var token []byte
			switch token, list = nextToken(list); {
			case bytes.EqualFold(token, []byte("keep-alive")), bytes.EqualFold(token, []byte("close")):
			case bytes.EqualFold(token, []byte("upgrade")):
				c.upgrade = true
			case c.named == nil:
				c.named = map[string]bool{strings.ToLower(string(token)): true}
			default:
				c.named[strings.ToLower(string(token))] = true
			}
		}
	}
	return c
}

// hopByHop reports whether a field, named in canonical case, stops at the proxy
// (RFC 9110, 7.6.1).
func (c *connectionOptions) hopByHop(name []byte) bool {
	switch string(name) {
	case "Connection", "Keep-Alive", "Proxy-Connection", "Proxy-Authenticate", "Proxy-Authorization",
		"Te", "Transfer-Encoding", "Upgrade":
		return true
	}
	// fasthttp lets a name with a space through, which the next parser might
	// read as another field altogether.
	return !visible(name) || c.named != nil && c.named[strings.ToLower(string(name))]
}

// keepAliveOf returns the idle timeout that a reply announces, or 0, and whether
// the backend will keep the connection open at all.
func keepAliveOf(h *fasthttp.ResponseHeader) (timeout time.Duration, open bool) {
	const key, aDay = "timeout=", 24 * 60 * 60
	if h.ConnectionClose() {
		return 0, false
	}
	for list := h.PeekCanonical([]byte(fasthttp.HeaderKeepAlive)); len(list) > 0; {
		var token []byte
		if token, list = nextToken(list); hasPrefixFold(token, key) {
			if seconds, err := fasthttp.ParseUint(bytes.Trim(token[len(key):], `" `)); err == nil {
				return time.Duration(min(seconds, aDay)) * time.Second, seconds > 0
			}
		}
	}
	return 0, true
}
