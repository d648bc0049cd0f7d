package bridge

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/ascii"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/private"
)

// Framing has already found and checked every field of a head, and fasthttp's
// parser would do both again. So an ordinary head is copied straight into the
// fields that the parser would fill, and any other is left to the parser.
//
// This relies on what fasthttp means by those fields, and not only on their types.
// A fuzz test holds the two ways to the same result, and directWorks compares them
// in every program, leaving all heads to the parser if a release has changed.

var directMissing []error

func findDirect[T any](path string) field[requestCtx, T] {
	f, err := private.Find[requestCtx, T]("Request." + path)
	directMissing = append(directMissing, err)
	return field[requestCtx, T](f)
}

var (
	headMethod       = findDirect[[]byte]("Header.method")
	headTarget       = findDirect[[]byte]("Header.requestURI")
	headProtocol     = findDirect[[]byte]("Header.header.protocol")
	headRaw          = findDirect[[]byte]("Header.rawHeaders")
	headHost         = findDirect[[]byte]("Header.host")
	headUserAgent    = findDirect[[]byte]("Header.userAgent")
	headHasUserAgent = findDirect[bool]("Header.userAgentSet")
	headContentType  = findDirect[[]byte]("Header.header.contentType")
	headLength       = findDirect[int]("Header.header.contentLength")
	headLengthText   = findDirect[[]byte]("Header.header.contentLengthBytes")
	headClose        = findDirect[bool]("Header.header.connectionClose")
	headPairs        = findPairs("Request")

	uriParsed       = findDirect[bool]("parsedURI")
	uriScheme       = findDirect[[]byte]("uri.scheme")
	uriHost         = findDirect[[]byte]("uri.host")
	uriLastHost     = findDirect[[]byte]("uri.hostRaw")
	uriLastParsed   = findDirect[[]byte]("uri.hostParsed")
	uriPath         = findDirect[[]byte]("uri.path")
	uriPathOriginal = findDirect[[]byte]("uri.pathOriginal")
	uriQuery        = findDirect[[]byte]("uri.queryString")
	uriEmptyQuery   = findDirect[bool]("uri.forceQuery")
)

// A pair is laid out as the private type in which fasthttp keeps a field.
type pair struct {
	key, value []byte
	noValue    bool
}

func findPairs(message string) field[requestCtx, []pair] {
	t, offset, err := private.Locate(reflect.TypeFor[requestCtx](), message+".Header.header.h")
	ours := reflect.TypeFor[pair]()
	same := err == nil && t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Struct && t.Elem().NumField() == ours.NumField()
	for i := 0; same && i < ours.NumField(); i++ {
		theirs := t.Elem().Field(i)
		same = theirs.Name == ours.Field(i).Name && theirs.Type == ours.Field(i).Type
	}
	if !same {
		directMissing = append(directMissing, errors.New("fasthttp's header fields have another layout"))
	}
	return field[requestCtx, []pair](offset)
}

// directWorks reports whether this build's fasthttp parses as fill assumes.
var directWorks = sync.OnceValue(func() bool {
	if Check() != nil || errors.Join(directMissing...) != nil {
		return false
	}
	template := newTemplate(&fasthttp.Server{})
	for _, head := range []string{
		"GET /a/b.c?d=%20 HTTP/1.1\r\nHost: Example:1\r\nuser-agent: u\r\nCOOKIE: a=b\r\nConnection: keep-alive\r\nEmpty:\r\n\r\n",
		"POST /? HTTP/1.1\r\nhost: h\r\nContent-Type: t\r\nContent-Length: 01\r\nConnection: close\r\nExpect: e\r\n\r\n",
	} {
		if filled, difference := template.compare([]byte(head), true); !filled || difference != "" {
			return false
		}
	}
	return true
})

// compare reports whether a head is filled in directly and, if the request then
// differs in any way from the one that fasthttp parses, describes both.
func (t *Template) compare(head []byte, tls bool) (filled bool, difference string) {
	var scanner http1.Scanner
	if done, _ := scanner.Scan(head, len(head)); !done {
		return false, ""
	}
	head = head[:scanner.Size]
	var results [2]string
	for i, direct := range [...]bool{false, true} {
		c := t.NewContext()
		var err error
		for range 2 { // the second time, the host is one that the context has seen
			c.Reset(0)
			c.Begin(&Conn{TLS: tls}, 1)
			if filled = direct && c.fill(head, &scanner.Head); filled {
				err = nil
			} else {
				err = c.ParseHead(head)
			}
			if err == nil {
				err = c.ParseURI()
			}
		}
		results[i] = fmt.Sprintf("%v %+v %+v", err, reflect.ValueOf(&c.Request).Elem().FieldByName("Header"),
			reflect.ValueOf(&c.Request).Elem().FieldByName("uri"))
	}
	if results[0] != results[1] {
		difference = "parsed: " + results[0] + "\nfilled: " + results[1]
	}
	return filled, difference
}

// TakeHead is ParseHead for a head that has been scanned.
func (c *Context) TakeHead(b []byte, head *http1.Head) error {
	if c.template.direct && c.fill(b, head) {
		return nil
	}
	return c.ParseHead(b)
}

// block is how much of a short part of a head is copied, whatever its length. Most
// parts are short, and moving a fixed block costs a fraction of a call to memmove.
const block = 32

// assign copies src into the memory that dst owns.
func assign(dst *[]byte, src []byte) {
	if len(src) > block || cap(src) < block || cap(*dst) < block {
		assignLong(dst, src)
		return
	}
	*dst = (*dst)[:len(src)]
	from := *(*[block]byte)(src[:block])
	*(*[block]byte)((*dst)[:block]) = from
}

func assignLong(dst *[]byte, src []byte) {
	if size := max(len(src), block); cap(*dst) < size {
		*dst = slices.Grow([]byte(nil), size)
	}
	*dst = (*dst)[:len(src)]
	copy(*dst, src)
}

// fill reports false for a head that needs the parser, which starts afresh.
func (c *Context) fill(b []byte, head *http1.Head) bool {
	ctx, target := &c.RequestCtx, head.Target.In(b)
	query, form := classify(target)
	if head.HTTP10 || head.Count != len(head.Fields) || target[0] != '/' || form == invalid {
		return false
	}
	*headLength.of(ctx) = -2 // none
	for i := range head.Fields {
		if f := &head.Fields[i]; f.Kind == http1.Other {
			c.addPair(b, f)
		} else if !c.fillSpecial(b, f, head) {
			return false
		}
	}
	host := *headHost.of(ctx)
	known := string(host) == string(*uriLastHost.of(ctx)) // which fasthttp has found valid
	if len(host) == 0 || !known && bytes.IndexByte(host, '@') >= 0 {
		return false
	}
	assign(headMethod.of(ctx), head.Method.In(b))
	assign(headTarget.of(ctx), target)
	*headProtocol.of(ctx) = append((*headProtocol.of(ctx))[:0], "HTTP/1.1"...)
	assign(headRaw.of(ctx), head.FieldLines(b))
	if known && form == normal && c.template.server.HeaderReceived == nil { // the hook may rewrite the target
		c.fillURI(target, query)
	}
	return true
}

func (c *Context) fillSpecial(b []byte, f *http1.Field, head *http1.Head) bool {
	ctx, value := &c.RequestCtx, f.Value.In(b)
	switch f.Kind {
	case http1.Host:
		assign(headHost.of(ctx), value)
	case http1.UserAgent:
		assign(headUserAgent.of(ctx), value)
		*headHasUserAgent.of(ctx) = true
	case http1.ContentType:
		first := len(*headContentType.of(ctx)) == 0
		assign(headContentType.of(ctx), value)
		return first && len(value) > 0
	case http1.ContentLength:
		assign(headLengthText.of(ctx), value)
		*headLength.of(ctx) = int(head.Length)
		return len(value) <= 9 // so it fits any int
	case http1.Connection:
		if http1.Is(value, "close") {
			*headClose.of(ctx) = true
			break
		}
		c.addPair(b, f)
		return http1.Is(value, "keep-alive")
	case http1.Trailer, http1.TransferEncoding:
		return false
	default:
		c.addPair(b, f)
	}
	return true
}

// nextPair reuses the memory of the pair that an earlier message had in its place.
func nextPair(pairs *[]pair) *pair {
	n := len(*pairs)
	if n < cap(*pairs) {
		*pairs = (*pairs)[:n+1]
	} else {
		*pairs = append(*pairs, pair{})
	}
	p := &(*pairs)[n]
	p.noValue = false
	return p
}

func (c *Context) addPair(b []byte, f *http1.Field) {
	p := nextPair(headPairs.of(&c.RequestCtx))
	assign(&p.key, f.Name.In(b))
	assign(&p.value, f.Value.In(b))
	if !f.Capitalised && !c.template.server.DisableHeaderNamesNormalizing {
		p.key = slices.Grow(p.key, ascii.Slack)
		ascii.Capitalise(p.key)
	}
}

func (c *Context) fillURI(target []byte, query int) {
	ctx := &c.RequestCtx
	*uriParsed.of(ctx) = true
	assign(uriHost.of(ctx), *uriLastParsed.of(ctx))
	assign(uriPath.of(ctx), target[:query])
	assign(uriPathOriginal.of(ctx), target[:query])
	if query < len(target) {
		assign(uriQuery.of(ctx), target[query+1:])
		*uriEmptyQuery.of(ctx) = query == len(target)-1
	}
	if *requestTLS.of(ctx) {
		*uriScheme.of(ctx) = append((*uriScheme.of(ctx))[:0], "https"...)
	}
}

// A form is what fasthttp would make of a target.
type form uint8

// The forms, and the states on the way to one. Each is the place of its own six bits in a row of steps.
const (
	normal   form = 6 * iota // it is its own normal form, or so far
	segment                  // just after a slash
	inQuery                  // where nothing is decoded
	abnormal                 // it needs decoding or normalising, or has a fragment
	invalid
)

// steps gives, for each byte, the state that follows it in each state.
var steps = func() (steps [256]uint32) {
	next := func(state form, char byte) form {
		switch {
		case state == invalid || char == ' ' || char == '\t':
			return invalid
		case state == abnormal || char == '#':
			return abnormal
		case state == inQuery || char == '?':
			return inQuery
		case char == '%' || char == '\\' || state == segment && (char == '/' || char == '.'):
			return abnormal
		case char == '/':
			return segment
		}
		return normal
	}
	for char := range steps {
		for state := normal; state <= invalid; state += segment {
			steps[char] |= uint32(next(state, byte(char))) << state
		}
	}
	return steps
}()

// classify returns a target's form and, if that is normal, where its query starts or else its length.
func classify(target []byte) (query int, f form) {
	var state uint32
	for _, char := range target {
		state = steps[char] >> (state & 31)
	}
	switch f = form(state & 31); f {
	case inQuery:
		return bytes.IndexByte(target, '?'), normal
	case segment:
		f = normal
	}
	return len(target), f
}
