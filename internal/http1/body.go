package http1

import "math"

// Unlimited is a body limit that is never reached.
const Unlimited = math.MaxInt64

// maxSlack bounds the bytes of size lines that no data has paid for, so that
// extensions cannot make a body of bounded size endless on the wire.
const maxSlack = 16 << 10

type bodyState uint8

const (
	bodyDone    bodyState = iota
	fixedData             // in a body of declared length
	sizeStart             // before a chunk's size
	sizeDigits            // in it
	sizeSpace             // in white space after it
	extension             // in its extensions
	sizeLF                // after the CR of the size line
	chunkData             // in the chunk
	chunkCR               // after it
	chunkLF               // after its CR
	trailerPart           // after the last chunk
)

// A Body decodes one request body. The zero Body is one that has ended.
type Body struct {
	state       bodyState
	left        int64 // of the body if its length was declared, else of the chunk
	allowance   int64 // data that later chunks may still declare
	slack       int
	trailer     lines
	trailerSize int // its limit
}

// A Piece is the next part of a body. Its slices point into the input.
type Piece struct {
	Data    []byte
	Trailer []byte // the trailer fields and their empty line, if there are any
	Used    int    // input to drop; 0 means that more is needed
}

// Start begins a body of the given Head.Length.
func (d *Body) Start(length int64, trailerLimit int) {
	*d = Body{allowance: Unlimited, slack: maxSlack, trailerSize: trailerLimit}
	switch {
	case length == Chunked:
		d.state = sizeStart
	case length > 0:
		d.state, d.left = fixedData, length
	}
}

// Limit allows n more bytes of data, and fails at once if more than that have
// already been declared.
func (d *Body) Limit(n int64) *Error {
	d.allowance = n
	if d.Direct() > 0 {
		d.allowance -= d.left
	}
	if d.allowance < 0 {
		return ErrBodyTooLarge
	}
	return nil
}

// Done reports whether the body has ended.
func (d *Body) Done() bool { return d.state == bodyDone }

// Direct returns how many of the next input bytes are known to be data. A caller
// may read those straight to their destination, and then show them to Next.
func (d *Body) Direct() int64 {
	if d.state == fixedData || d.state == chunkData {
		return d.left
	}
	return 0
}

// Next decodes the start of b, returning at most maxData bytes of data.
func (d *Body) Next(b []byte, maxData int) (p Piece, err *Error) {
	for ; p.Used < len(b) && !d.Done(); p.Used++ {
		switch rest := b[p.Used:]; d.state {
		case fixedData, chunkData:
			p.Data = d.data(rest[:min(len(rest), maxData)])
			p.Used += len(p.Data)
			return p, nil
		case trailerPart:
			size, err := d.scanTrailer(rest)
			if size > len("\r\n") {
				p.Trailer = rest[:size]
			}
			p.Used += size
			return p, err
		default:
			if err := d.step(rest[0]); err != nil {
				return p, err
			}
		}
	}
	return p, nil
}

func (d *Body) data(b []byte) []byte {
	b = b[:min(int64(len(b)), d.left)]
	switch d.left -= int64(len(b)); {
	case d.left > 0:
	case d.state == fixedData:
		d.state = bodyDone
	default:
		d.state = chunkCR
	}
	return b
}

// step takes one byte of the framing around a chunk (RFC 9112, section 7.1).
func (d *Body) step(c byte) *Error {
	if d.slack--; d.slack < 0 {
		return ErrChunk
	}
	afterSize := d.state == sizeDigits || d.state == sizeSpace
	switch digit := hexValue(c); {
	case (d.state == sizeStart || d.state == sizeDigits) && digit >= 0 && d.left <= math.MaxInt64>>4:
		d.state, d.left = sizeDigits, d.left<<4|digit
	case afterSize && isSpace(c):
		d.state = sizeSpace
	case afterSize && c == ';':
		d.state = extension
	case (afterSize || d.state == extension) && c == '\r':
		d.state = sizeLF
	case d.state == extension && (c >= ' ' && c != 0x7f || c == '\t'):
	case d.state == sizeLF && c == '\n':
		return d.beginChunk()
	case d.state == chunkCR && c == '\r':
		d.state = chunkLF
	case d.state == chunkLF && c == '\n':
		d.state = sizeStart
	default:
		return ErrChunk
	}
	return nil
}

func (d *Body) beginChunk() *Error {
	if d.left > d.allowance {
		return ErrBodyTooLarge
	}
	d.allowance -= d.left
	// Each chunk pays for a zero-padded size line, and its data for a signature.
	d.slack = min(maxSlack, d.slack+24+2*int(min(d.left, maxSlack)))
	d.state = chunkData
	if d.left == 0 {
		d.state = trailerPart
	}
	return nil
}

// scanTrailer returns the size of the trailer, or 0 while it is incomplete.
func (d *Body) scanTrailer(b []byte) (int, *Error) {
	b = b[:min(len(b), d.trailerSize)]
	for {
		switch start, end, err := d.trailer.next(b); {
		case err != nil:
			return 0, err
		case end < 0 && len(b) < d.trailerSize:
			return 0, nil
		case end < 0:
			return 0, ErrHeadTooLarge
		case end == start:
			d.state = bodyDone
			return d.trailer.start, nil
		case nameLen(b[start:end]) == 0:
			return 0, ErrFieldName
		}
	}
}

func hexValue(c byte) int64 {
	switch lower := c | 0x20; {
	case isDigit(c):
		return int64(c - '0')
	case 'a' <= lower && lower <= 'f':
		return int64(lower-'a') + 10
	}
	return -1
}
