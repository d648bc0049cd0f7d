package http1

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/ascii"
)

const (
	headLimit = 256
	bodyLimit = 64
	post      = "POST / HTTP/1.1\r\nHost: h\r\n"
	chunked   = post + "Transfer-Encoding: chunked\r\n\r\n"
)

// framed is what became of the first request in some input.
type framed struct {
	fields        string
	body, trailer string
	end           int // 0 if the request is incomplete or unacceptable
	err           *Error
}

// frame feeds input in two parts, the first of the given size and the rest a
// step at a time.
func frame(input string, first, step int) (f framed) {
	var (
		b       = []byte(input + strings.Repeat("\r\n", ascii.Slack))[:len(input)] // as in a buffer that was used before
		have    = min(first, len(b))
		scanner Scanner
		body    Body
	)
	more := func() bool {
		before := have
		have = min(have+step, len(b))
		return have > before
	}
	for done := false; !done; {
		if done, f.err = scanner.Scan(b[:have], headLimit); f.err != nil || !done && !more() {
			return f
		}
	}
	for _, field := range scanner.Fields {
		f.fields += fmt.Sprintf("%s=%q,%d ", field.Name.In(b), field.Value.In(b), field.Kind)
	}
	body.Start(scanner.Length, headLimit)
	if f.err = body.Limit(bodyLimit); f.err != nil {
		return f
	}
	at := scanner.Size
	for !body.Done() {
		var p Piece
		if p, f.err = body.Next(b[at:have], step); f.err != nil || p.Used == 0 && !more() {
			return f
		}
		f.body, f.trailer, at = f.body+string(p.Data), string(p.Trailer), at+p.Used
	}
	f.end = at
	return f
}

func padded(prefix, suffix string, size int) string {
	return prefix + strings.Repeat("x", size-len(prefix)-len(suffix)) + suffix
}

var accepted = []struct{ input, body, trailer string }{
	{input: "GET / HTTP/1.1\r\nHost: h\r\n\r\n"},
	{input: post + "A:\t\x80\xff ~\t12345678\r\n\r\n"},
	{input: "GET / HTTP/1.0\r\n\r\n"},
	{input: "GET / HTTP/1.7\r\nhOsT:h\r\n\r\n"},
	{input: "OPTIONS * HTTP/1.1\r\nHost: h\r\n\r\n"},
	{input: "GET http://h/x HTTP/1.1\r\nHost: h\r\nEmpty:\r\n\r\n"},
	{input: padded(post+"X: ", "\r\n\r\n", headLimit)},
	{input: post + "Content-Length: 0\r\n\r\n"},
	{input: post + "content-length:\t005 \r\n\r\nhello", body: "hello"},
	{input: post + "Content-Length: 64\r\n\r\n" + padded("", "", 64), body: padded("", "", 64)},
	{input: chunked + "0\r\n\r\n"},
	{input: chunked + "2\r\nhe\r\n003 \r\nllo\r\n0\r\n\r\n", body: "hello"},
	{input: chunked + "A;a=b ; c=\"d;\\\"\"\r\n0123456789\r\n0;z\r\n\r\n", body: "0123456789"},
	{input: chunked + "40\r\n" + padded("", "", 64) + "\r\n0\r\n\r\n", body: padded("", "", 64)},
	{input: chunked + "1\r\nx\r\n0\r\nSum: 1\r\nB: 2\r\n\r\n", body: "x", trailer: "Sum: 1\r\nB: 2\r\n\r\n"},
}

var refused = map[*Error][]string{
	ErrRequestLine: {"GET\r\n", "GET /\r\n", "GET  HTTP/1.1\r\n", "GET / HTTP/1.1 \r\n", "GET / http/1.1\r\n", "GET / HTTP/11\r\n"},
	ErrMethod:      {" GET / HTTP/1.1\r\n", "G(T / HTTP/1.1\r\n", "GET\t/ HTTP/1.1\r\n", "\x16\x03\x01"},
	ErrControl:     {"GET /\x00", post + "A\x00", post + "A: b\rc", post + "Long-Enough: \xff\t\x7f 12345678", chunked + "0\r\nA: \x1f"},
	ErrLineEnding:  {"GET / HTTP/1.1\n", post + "A: b\n", post + "\n", chunked + "0\r\nA: b\n", chunked + "0\r\n\n"},
	ErrFieldName: {
		post + "A : b\r\n", post + "A B: c\r\n", post + ": b\r\n", post + "A\r\n", post + " folded\r\n",
		chunked + "0\r\nno colon\r\n",
	},
	ErrHost: {"GET / HTTP/1.1\r\n\r\n", post + "Host: h\r\n"},
	ErrLength: {
		post + "Content-Length: 1\r\nContent-Length: 2\r\n", post + "Content-Length: 1\r\nContent-Length: 1\r\n",
		post + "Content-Length: 1, 1\r\n", post + "Content-Length: +1\r\n", post + "Content-Length: -1\r\n",
		post + "Content-Length:\r\n", post + "Content-Length: 0x1\r\n", post + "Content-Length: 9223372036854775808\r\n",
	},
	ErrFraming: {
		post + "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n",
		post + "Transfer-Encoding: chunked\r\nContent-Length: 0\r\n\r\n",
		post + "Transfer-Encoding: chunked, gzip\r\n", post + "Transfer-Encoding:\r\n",
		"POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n",
	},
	ErrTwoCodings: {post + "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked\r\n", post + "Transfer-Encoding: gzip\r\nTransfer-Encoding: chunked\r\n"},
	ErrChunk: {
		chunked + "1\nx", chunked + "1;a\nx", chunked + "\r\n", chunked + "g", chunked + " 1", chunked + "1 1",
		chunked + "1\rx", chunked + "1\r\nxy", chunked + "1\r\nx\n", chunked + "1\r\nx\rx", chunked + "1;\x00",
		chunked + "-1", chunked + "0x1", chunked + "8000000000000000",
	},
	ErrBodyTooLarge: {
		post + "Content-Length: 65\r\n\r\n", post + "Content-Length: 9223372036854775807\r\n\r\n",
		chunked + "41\r\n", chunked + "1\r\nx\r\n40\r\n", chunked + "7fffffffffffffff\r\n",
	},
	ErrURITooLong:   {padded("GET /", "", headLimit)},
	ErrHeadTooLarge: {padded(post+"X: ", "\r\n\r\n", headLimit+1), chunked + "0\r\n" + padded("X: ", "\r\n\r\n", headLimit+1)},
	ErrCoding: {
		post + "Transfer-Encoding: gzip, chunked\r\n\r\n", post + "Transfer-Encoding: identity\r\n\r\n",
		post + "Transfer-Encoding: chun\u212aed\r\n\r\n",
	},
	ErrVersion: {"GET / HTTP/2.0\r\n", "GET / HTTP/0.9\r\n"},
	ErrPreface: {"PRI * HTTP/2.0\r\n"},
}

func TestARequestEndsAtTheSameByteHoweverItIsSplit(t *testing.T) {
	for _, c := range accepted {
		want := framed{fields: frame(c.input, 0, 1).fields, body: c.body, trailer: c.trailer, end: len(c.input)}
		for at := range len(c.input) {
			for _, step := range []int{1, math.MaxInt32 / 2} {
				if got := frame(c.input+"GET /next", at, step); got != want {
					t.Fatalf("%q split at %d: got %+v, want %+v", c.input, at, got, want)
				}
			}
			if got := frame(c.input[:at], at, 1); got.end != 0 || got.err != nil {
				t.Fatalf("%q cut at %d: got %+v, want a wait for more", c.input, at, got)
			}
		}
	}
}

func TestBadInputIsRefusedHoweverItIsSplit(t *testing.T) {
	for want, inputs := range refused {
		for _, input := range inputs {
			for at := range len(input) + 1 {
				if got := frame(input, at, 1); got.err != want {
					t.Fatalf("%q split at %d: got %v, want %v", input, at, got.err, want)
				}
			}
		}
	}
}

func TestExtensionsCannotMakeABodyEndless(t *testing.T) {
	for name, input := range map[string]string{
		"one line":   "1;" + strings.Repeat("x", maxSlack),
		"zeros":      strings.Repeat("0", maxSlack+1),
		"many lines": strings.Repeat("1;"+strings.Repeat("x", 1000)+"\r\nx\r\n", 20),
	} {
		if got := frame(chunked+input, 0, 4096); got.err != ErrChunk {
			t.Errorf("%s: got %v", name, got.err)
		}
	}
}

func TestBlankPrefixCountsLineEnds(t *testing.T) {
	for input, want := range map[string]int{"": 0, "\r": 1, "x\n": 0, "GET": 0, "\r\nGET": 2, "\r\n\r\n\r": 5} {
		if got := BlankPrefix([]byte(input)); got != want {
			t.Errorf("BlankPrefix(%q) = %d, want %d", input, got, want)
		}
	}
}

// A scan that started again would meet the bytes overwritten here.
func TestATrickledHeadIsNotScannedAgain(t *testing.T) {
	b := []byte(post + "Long: value\r\n\r\n")
	var s Scanner
	for i := range len(b) {
		done, err := s.Scan(b[:i+1], headLimit)
		if err != nil || done != (i == len(b)-1) {
			t.Fatalf("at byte %d: %v, %v", i, done, err)
		}
		if b[i] == '\n' {
			clear(b[:i+1])
		}
		if i == len(post+"Long: val") {
			b[i-1] = '\n'
		}
	}
}

// FuzzFraming checks that a split changes nothing, and that fasthttp and
// net/http, if they accept a request that we accept, end it at the same byte.
func FuzzFraming(f *testing.F) {
	for _, c := range accepted {
		f.Add(c.input+"GET / HTTP/1.1\r\n", uint8(len(c.input)/2), uint8(1))
	}
	for _, inputs := range refused {
		for _, input := range inputs {
			f.Add(input+"\r\n\r\n", uint8(0), uint8(3))
		}
	}
	f.Fuzz(func(t *testing.T, input string, first, step uint8) {
		whole := frame(input, len(input), len(input)+1)
		if split := frame(input, int(first), int(step)+1); split != whole {
			t.Fatalf("whole %+v, split %+v", whole, split)
		}
		if whole.end == 0 {
			return
		}
		for name, parse := range map[string]func(*bufio.Reader) ([]byte, error){"fasthttp": byFasthttp, "net/http": byNetHTTP} {
			r := bufio.NewReaderSize(strings.NewReader(input), len(input))
			body, err := parse(r)
			if err != nil {
				continue
			}
			rest, _ := io.ReadAll(r)
			if end := len(input) - len(rest); end != whole.end || string(body) != whole.body {
				t.Fatalf("%s ends at %d with body %q; we got %+v", name, end, body, whole)
			}
		}
	})
}

func byFasthttp(r *bufio.Reader) ([]byte, error) {
	var req fasthttp.Request
	if err := req.Header.Read(r); err != nil {
		return nil, err
	}
	err := req.ContinueReadBody(r, 1<<20, false)
	return req.Body(), err
}

func byNetHTTP(r *bufio.Reader) ([]byte, error) {
	req, err := http.ReadRequest(r)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(req.Body)
}

// BenchmarkTrickle feeds a head and a chunked body a byte at a time. The rate
// stays level as the size grows tenfold.
func BenchmarkTrickle(b *testing.B) {
	for _, size := range []int{64 << 10, 640 << 10} {
		head := []byte(padded(post+"X: ", "\r\n\r\n", size))
		b.Run(fmt.Sprint("head/", size), func(b *testing.B) {
			b.SetBytes(int64(size))
			for b.Loop() {
				var s Scanner
				for i := range head {
					_, _ = s.Scan(head[:i+1], size)
				}
			}
		})
		chunks := bytes.Repeat([]byte("3\r\nabc\r\n"), size/8)
		b.Run(fmt.Sprint("chunks/", size), func(b *testing.B) {
			b.SetBytes(int64(size))
			for b.Loop() {
				var d Body
				d.Start(Chunked, headLimit)
				for i := range chunks {
					_, _ = d.Next(chunks[i:i+1], 1)
				}
			}
		})
	}
}
