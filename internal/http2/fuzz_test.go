package http2

import (
	"bytes"
	"reflect"
	"slices"
	"strings"
	"testing"

	framing "golang.org/x/net/http2"

	"github.com/fastserve/fastserve/internal/http1"
)

// seeds returns what clients may send after their greeting, good and bad.
func seeds() (all [][]byte) {
	s := newScript()
	s.set(framing.SettingHeaderTableSize, 0)
	s.set(framing.SettingInitialWindowSize, 10)
	s.fields(1, true, request("GET", "cookie", "a=1", "accept", "*/*", "cookie", "b=2")...)
	_ = s.WriteWindowUpdate(1, 1000)
	_ = s.WriteHeaders(framing.HeadersFrameParam{
		StreamID: 3, BlockFragment: s.encode(request("POST", "content-length", "2")...), EndHeaders: true,
		PadLength: 3, Priority: framing.PriorityParam{StreamDep: 1, Weight: 9},
	})
	_ = s.WriteDataPadded(3, false, []byte("hi"), make([]byte, 4))
	s.headers(3, true, 3, s.encode("x-sum", "1"))
	_ = s.WritePing(false, [8]byte{1})
	_ = s.WriteRSTStream(1, framing.ErrCodeCancel)
	_ = s.WriteGoAway(0, framing.ErrCodeNo, []byte("bye"))
	all = append(all, s.take())

	s = newScript() // in plain literals, whose bytes are worth changing
	s.headers(1, false, maxFrame, literals(request("POST", "te", "trailers", "host", "example.com", "x-a", "b")...))
	s.headers(1, true, maxFrame, literals("x-sum", "1"))
	all = append(all, s.take())
	for _, test := range violations {
		s = newScript()
		if test.send(s); s.wire.Len() < 1<<10 {
			all = append(all, s.take())
		}
	}
	return all
}

func literals(fields ...string) (block []byte) {
	for ; len(fields) > 0; fields = fields[2:] {
		block = appendString(appendString(append(block, 0), []byte(fields[0])), []byte(fields[1]))
	}
	return block
}

func FuzzFrameAgainstFramer(f *testing.F) {
	for _, seed := range seeds() {
		for len(seed) >= headerSize {
			n := min(headerSize+int(seed[1])<<8+int(seed[2]), len(seed))
			f.Add(seed[:n])
			seed = seed[n:]
		}
	}
	f.Fuzz(func(t *testing.T, in []byte) {
		var got frame
		size, err := got.read(in)
		rest := bytes.NewReader(in)
		framer := framing.NewFramer(nil, rest)
		framer.SetMaxReadFrameSize(maxFrame)
		framer.AllowIllegalReads = true // the order of frames is the connection's business
		want, wantErr := framer.ReadFrame()
		switch {
		case size == 0 || err != nil:
			if wantErr == nil && err != errPush {
				t.Fatalf("read %d bytes with error %v, where Framer reads %v", size, err, want)
			}
		case wantErr != nil:
			if !judgedLater(&got) {
				t.Fatalf("read %+v, where Framer says %v", got, wantErr)
			}
		case size != len(in)-rest.Len():
			t.Fatalf("read %d bytes, and Framer %d", size, len(in)-rest.Len())
		default:
			compareFrames(t, &got, want)
		}
	})
}

// judgedLater reports whether Framer may refuse a frame for a value that the reader
// leaves to the connection, or for being of an extension that is ignored here.
func judgedLater(f *frame) bool {
	switch f.kind {
	case frameWindowUpdate:
		return uint31(f.payload) == 0
	case frameSettings:
		c := newServer(nil)
		return c.receiveSettings(f) != nil
	}
	return f.kind > frameContinuation
}

func compareFrames(t *testing.T, got *frame, want framing.Frame) {
	payload, selfDependent := got.payload, false
	switch want := want.(type) {
	case *framing.DataFrame:
		payload = want.Data()
	case *framing.HeadersFrame:
		payload, selfDependent = want.HeaderBlockFragment(), want.HasPriority() && want.Priority.StreamDep == want.StreamID
	case *framing.ContinuationFrame:
		payload = want.HeaderBlockFragment()
	case *framing.PriorityFrame:
		selfDependent = want.StreamDep == want.StreamID
	case *framing.PingFrame:
		payload = want.Data[:]
	}
	h := want.Header()
	if got.kind != frameType(h.Type) || got.flags != uint8(h.Flags) || got.stream != h.StreamID || got.length != int(h.Length) ||
		!bytes.Equal(got.payload, payload) || got.selfDependent != selfDependent {
		t.Fatalf("read %+v, and Framer %v with %q", got, want, payload)
	}
}

func FuzzConn(f *testing.F) {
	for i, seed := range seeds() {
		f.Add(seed, uint8(i), []byte{1, 0, 2, 3, 4, 5, 1}[i%7:])
	}
	f.Fuzz(func(t *testing.T, in []byte, piece uint8, moves []byte) {
		in = append(newScript().greet().take(), in...)
		whole, wholeOut := converse(t, in, len(in), moves)
		split, splitOut := converse(t, in, 1+int(piece), moves)
		if whole.err != split.err || !slices.Equal(whole.events, split.events) || !bytes.Equal(wholeOut, splitOut) {
			t.Fatalf("pieces of %d bytes changed the outcome", 1+int(piece))
		}
	})
}

// converse feeds a server in pieces. Its caller makes one of the moves at each event.
func converse(t *testing.T, in []byte, piece int, moves []byte) (s *server, out []byte) {
	s = newServer(t)
	s.onEvent = func(e Event[struct{}]) {
		if e.Kind == Request && !e.Stream.TooLarge {
			checkOneHead(t, e.Stream.Head, e.Stream.Marks, !e.Stream.Receiving())
		} else if e.Kind == Trailer && !e.Stream.TooLarge {
			checkLines(t, e.Stream.Trailer)
		}
		if e.Stream != nil && len(moves) > 0 {
			s.move(e.Stream, moves[0])
			moves = moves[1:]
		}
		s.pumpAll()
	}
	for p := range slices.Chunk(in, piece) {
		s.feed(p)
		if len(s.Streams()) > testLimits.MaxStreams || s.block.bytes.Cap() > 2*minBlock || s.err == nil && len(s.in) >= headerSize+maxFrame {
			t.Fatalf("it holds %d streams, a block of %d bytes and input of %d", len(s.Streams()), s.block.bytes.Cap(), len(s.in))
		}
	}
	s.pumpAll()
	if most := 256 + 8*len(in) + len(s.events)*(fuzzReply+256); s.Out.Len() > most {
		t.Fatalf("%d bytes in made %d out", len(in), s.Out.Len())
	}
	out = bytes.Clone(s.Out.Bytes())
	s.output()
	return s, out
}

const fuzzReply = maxFrame + 100

func (s *server) move(st *testStream, move byte) {
	switch free := st.Sending() && st.Pending() == 0; {
	case move%8 == 0 && free:
		s.SendHeaders(st, okBlock, move&8 != 0)
	case move%8 == 1 && free:
		s.SendData(st, counter[:fuzzReply], nil, move&8 == 0)
	case move%8 == 2 && free:
		s.SendData(st, counter[:move/8], trailerBlock, true)
	case move%8 == 3:
		s.Offer(st, int(move)<<10)
	case move%8 == 4:
		s.Reset(st, Cancel)
	case move%8 == 5:
		s.Warn()
	case move%8 == 6:
		s.GoAway(nil)
	}
}

// FuzzHead reaches a head's text without having to find its way through HPACK.
func FuzzHead(f *testing.F) {
	for _, test := range heads {
		if fields := strings.Join(test.fields, "|"); len(fields) < 1<<10 {
			f.Add(fields, test.ends)
		}
	}
	f.Fuzz(func(t *testing.T, text string, ends bool) {
		s, client := greeted(t)
		fields := strings.Split(text, "|")
		client.headers(1, ends, maxFrame, literals(fields[:len(fields)&^1]...))
		if s.feed(client.take()); s.opened[1] != nil && !s.opened[1].TooLarge {
			checkOneHead(t, s.opened[1].Head, s.opened[1].Marks, ends)
		}
	})
}

// checkOneHead fails unless HTTP/1 refuses the text, or takes all of it as one head
// that announces a body only if one may follow.
func checkOneHead(t *testing.T, text []byte, marks []int32, ends bool) {
	checkLines(t, text)
	if line, _, _ := bytes.Cut(text, []byte("\r\n")); bytes.Count(line, []byte(" ")) != 2 {
		t.Fatalf("the request line is %q", line)
	}
	var scanner http1.Scanner
	done, err := scanner.Scan(bytes.Clone(text), len(text))
	if err == nil && (!done || scanner.Size != len(text) || ends && scanner.Length != 0) {
		t.Fatalf("%q scans as %d bytes with a body of %d; done: %t", text, scanner.Size, scanner.Length, done)
	}
	if len(marks) == 0 {
		return
	}
	var marked http1.Scanner
	for i := range scanner.Fields {
		scanner.Fields[i].Capitalised = true
	}
	if failed := marked.Take(text, marks); failed != err || err == nil && !reflect.DeepEqual(marked.Head, scanner.Head) {
		t.Fatalf("%q is %+v (%v) by its marks, and %+v (%v) when scanned", text, marked.Head, failed, scanner.Head, err)
	}
}

// checkLines fails unless every line ends in CRLF, and the last alone is empty.
func checkLines(t *testing.T, text []byte) {
	lines := strings.Split(string(text), "\r\n")
	if len(text) > testLimits.MaxHead || len(lines) < 2 || slices.Index(lines, "") != len(lines)-2 || lines[len(lines)-1] != "" ||
		strings.ContainsAny(strings.Join(lines, ""), "\x00\r\n") {
		t.Fatalf("%q is not one section of lines within the limit", text)
	}
}
