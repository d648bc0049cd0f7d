package static

import (
	"bytes"
	"math"
	"strconv"
	"time"

	"github.com/valyala/fasthttp"
)

// span is the bytes of a file from start up to end.
type span struct{ start, end int64 }

// evaluate applies a request's conditions and range to a file, in the order of
// RFC 9110, section 13.2.2.
func evaluate(h *fasthttp.RequestHeader, v *version) (status int, part span) {
	if tags := h.PeekAll(fasthttp.HeaderIfMatch); len(tags) > 0 {
		if !listsTag(tags, v.etag, "") {
			return fasthttp.StatusPreconditionFailed, span{}
		}
	} else if since, ok := parseDate(h.Peek(fasthttp.HeaderIfUnmodifiedSince)); ok && v.date.After(since) {
		return fasthttp.StatusPreconditionFailed, span{}
	}

	if tags := h.PeekAll(fasthttp.HeaderIfNoneMatch); len(tags) > 0 {
		if listsTag(tags, v.etag, "W/") { // a proxy that compresses makes a tag weak
			return fasthttp.StatusNotModified, span{}
		}
	} else if since, ok := parseDate(h.Peek(fasthttp.HeaderIfModifiedSince)); ok && !v.date.After(since) {
		return fasthttp.StatusNotModified, span{}
	}

	if ranges := h.Peek(fasthttp.HeaderRange); len(ranges) > 0 {
		if held := h.Peek(fasthttp.HeaderIfRange); len(held) == 0 || string(held) == v.etag || string(held) == v.lastModified {
			return selectRange(ranges, v.size)
		}
	}
	return fasthttp.StatusOK, span{0, v.size}
}

func parseDate(field []byte) (time.Time, bool) {
	if len(field) == 0 {
		return time.Time{}, false
	}
	date, err := fasthttp.ParseHTTPDate(field)
	return date, err == nil
}

// listsTag reports whether the fields name etag, which may have the given prefix there.
func listsTag(fields [][]byte, etag, prefix string) bool {
	for _, field := range fields {
		for tag := range bytes.SplitSeq(field, []byte(",")) {
			if tag = bytes.TrimSpace(tag); string(tag) == "*" || string(bytes.TrimPrefix(tag, []byte(prefix))) == etag {
				return true
			}
		}
	}
	return false
}

// selectRange honours a single range of bytes. Any other request gets the whole
// file, as RFC 9110, section 14.2 allows.
func selectRange(ranges []byte, size int64) (status int, part span) {
	if !bytes.HasPrefix(ranges, []byte("bytes=")) || bytes.IndexByte(ranges, ',') >= 0 {
		return fasthttp.StatusOK, span{0, size}
	}
	first, last, err := fasthttp.ParseByteRange(ranges, int(min(size, math.MaxInt)))
	if err != nil {
		return fasthttp.StatusRequestedRangeNotSatisfiable, span{}
	}
	return fasthttp.StatusPartialContent, span{int64(first), int64(last) + 1}
}

// choose returns the variant that the client likes best. A compressed one wins a
// tie, and the file itself is sent if none is acceptable.
func (r *resource) choose(h *fasthttp.RequestHeader) *variant {
	best := &r.variants[0]
	if len(r.variants) == 1 {
		return best
	}
	accepted := h.PeekAll(fasthttp.HeaderAcceptEncoding)
	top, others := quality(accepted, "identity"), quality(accepted, "*")
	for i := len(r.variants) - 1; i > 0; i-- {
		q := quality(accepted, r.variants[i].coding)
		if q == unlisted {
			q = others
		}
		if q > 0 && q >= top {
			best, top = &r.variants[i], q
		}
	}
	return best
}

const unlisted = -1

// quality returns the weight that Accept or Accept-Encoding fields give to name
// (RFC 9110, section 12.4.2), or unlisted.
func quality(fields [][]byte, name string) float64 {
	for _, field := range fields {
		for item := range bytes.SplitSeq(field, []byte(",")) {
			item, parameters, _ := bytes.Cut(item, []byte(";"))
			if !bytes.EqualFold(bytes.TrimSpace(item), []byte(name)) {
				continue
			}
			for parameter := range bytes.SplitSeq(parameters, []byte(";")) {
				if key, weight, _ := bytes.Cut(bytes.TrimSpace(parameter), []byte("=")); bytes.EqualFold(key, []byte("q")) {
					q, _ := strconv.ParseFloat(string(weight), 64) // 0 if it is malformed
					return q
				}
			}
			return 1
		}
	}
	return unlisted
}
