package proxy

import (
	"bytes"
	"iter"
	"net/textproto"
	"strings"

	"github.com/fastserve/fastserve/internal/http1"
)

type text interface{ string | []byte }

func appendField[N, V text](dst []byte, name N, value V) []byte {
	dst = append(dst, name...)
	dst = append(dst, ": "...)
	dst = append(dst, value...)
	return append(dst, "\r\n"...)
}

// fieldsIn yields the fields of lines that the server has checked, spelled as they came.
func fieldsIn(lines []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(name, value []byte) bool) {
		for {
			end := bytes.IndexByte(lines, '\r')
			colon := bytes.IndexByte(lines[:max(end, 0)], ':')
			if colon <= 0 || !yield(lines[:colon], trimSpace(lines[colon+1:end])) {
				return
			}
			lines = lines[end+len("\r\n"):]
		}
	}
}

// fieldKind tells apart the fields that the proxy acts on.
type fieldKind uint8

const (
	otherField fieldKind = iota
	acceptField
	authorizationField
	contentLengthField
	contentTypeField
	dateField
	expectField
	hostField
	linkField
	trailerField
	viaField

	// From here on they stop at the proxy (RFC 9110, 7.6.1).
	hopField
	connectionField
	keepAliveField
	teField
	transferEncodingField
	upgradeField
)

type namedKind struct {
	name  string
	usual string // with capitals; comparing it is far quicker than folding case
	kind  fieldKind
}

// kindsByLength leaves three names to compare at most.
var kindsByLength = func() (table [len("proxy-authorization") + 1][]namedKind) {
	for name, kind := range map[string]fieldKind{
		"accept": acceptField, "authorization": authorizationField, "content-length": contentLengthField,
		"content-type": contentTypeField, "date": dateField, "expect": expectField, "host": hostField,
		"link": linkField, "trailer": trailerField, "via": viaField,
		"proxy-authenticate": hopField, "proxy-authorization": hopField, "proxy-connection": hopField,
		"connection": connectionField, "keep-alive": keepAliveField, "te": teField,
		"transfer-encoding": transferEncodingField, "upgrade": upgradeField,
	} {
		table[len(name)] = append(table[len(name)], namedKind{name, textproto.CanonicalMIMEHeaderKey(name), kind})
	}
	return table
}()

func kindOf(name []byte) fieldKind {
	if len(name) < len(kindsByLength) {
		for _, k := range kindsByLength[len(name)] {
			if name[0]|0x20 == k.name[0] && (string(name) == k.usual || http1.Is(name, k.name)) {
				return k.kind
			}
		}
	}
	return otherField
}

func trimSpace(b []byte) []byte {
	for len(b) > 0 && (b[0] == ' ' || b[0] == '\t') {
		b = b[1:]
	}
	for len(b) > 0 && (b[len(b)-1] == ' ' || b[len(b)-1] == '\t') {
		b = b[:len(b)-1]
	}
	return b
}

// nextToken cuts the first element off a comma-separated list.
func nextToken(list []byte) (token, rest []byte) {
	token, rest, _ = bytes.Cut(list, []byte(","))
	return trimSpace(token), rest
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

// hasPrefixFold takes its prefix in lower case.
func hasPrefixFold(b []byte, prefix string) bool {
	return len(b) >= len(prefix) && http1.Is(b[:len(prefix)], prefix)
}

// isEventStream reports whether the first media type in value is server-sent events.
func isEventStream(value []byte) bool { return hasPrefixFold(value, "text/event-stream") }

// connectionOptions is what a message's Connection fields say.
type connectionOptions struct {
	keepAlive, close, upgrade bool
	named                     map[string]bool // other fields meant for this hop alone, in lower case
}

func (c *connectionOptions) add(list []byte) {
	for len(list) > 0 {
		var token []byte
		switch token, list = nextToken(list); {
		case http1.Is(token, "keep-alive"):
			c.keepAlive = true
		case http1.Is(token, "close"):
			c.close = true
		case http1.Is(token, "upgrade"):
			c.upgrade = true
		case c.named == nil:
			c.named = map[string]bool{strings.ToLower(string(token)): true}
		default:
			c.named[strings.ToLower(string(token))] = true
		}
	}
}

// hopByHop reports whether a field stops at the proxy.
func (c *connectionOptions) hopByHop(name []byte, kind fieldKind) bool {
	return kind >= hopField || c.named != nil && c.named[strings.ToLower(string(name))]
}
