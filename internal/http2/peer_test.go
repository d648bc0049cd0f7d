package http2

import (
	"bytes"
	"fmt"
	"time"

	framing "golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// failer is what testing.T and rapid.T share.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

type testStream = Stream[struct{}]

var testLimits = Limits{MaxStreams: 4, MaxHead: 32 << 10}

// A script is a client's bytes, written by x/net's Framer and encoder.
type script struct {
	*framing.Framer
	wire, block bytes.Buffer
	encoder     *hpack.Encoder
}

func newScript() *script {
	s := new(script)
	s.Framer, s.encoder = framing.NewFramer(&s.wire, nil), hpack.NewEncoder(&s.block)
	s.AllowIllegalWrites = true
	return s
}

func (s *script) greet() *script {
	s.wire.WriteString(framing.ClientPreface)
	_ = s.WriteSettings()
	return s
}

// take returns what has been written since the last call.
func (s *script) take() []byte { return bytes.Clone(s.wire.Next(s.wire.Len())) }

// encode takes names and values in turn.
func (s *script) encode(fields ...string) []byte {
	for ; len(fields) > 0; fields = fields[2:] {
		_ = s.encoder.WriteField(hpack.HeaderField{Name: fields[0], Value: fields[1]})
	}
	return bytes.Clone(s.block.Next(s.block.Len()))
}

// headers writes a block in frames of at most size bytes.
func (s *script) headers(id uint32, ends bool, size int, block []byte) {
	n := min(size, len(block))
	_ = s.WriteHeaders(framing.HeadersFrameParam{StreamID: id, EndStream: ends, EndHeaders: n == len(block), BlockFragment: block[:n]})
	for block = block[n:]; len(block) > 0; block = block[n:] {
		n = min(size, len(block))
		_ = s.WriteContinuation(id, n == len(block), block[:n])
	}
}

func (s *script) fields(id uint32, ends bool, fields ...string) {
	s.headers(id, ends, maxFrame, s.encode(fields...))
}

func (s *script) get(id uint32)  { s.fields(id, true, request("GET")...) }
func (s *script) post(id uint32) { s.fields(id, false, request("POST")...) }

func (s *script) raw(kind frameType, flags uint8, id uint32, payload ...byte) {
	_ = s.WriteRawFrame(framing.FrameType(kind), framing.Flags(flags), id, payload)
}

func (s *script) set(id framing.SettingID, value uint32) {
	_ = s.WriteSettings(framing.Setting{ID: id, Val: value})
}

func request(method string, more ...string) []string {
	return append([]string{":method", method, ":scheme", "https", ":path", "/", ":authority", "example.com"}, more...)
}

// A server is a connection, with a record of its events and a reader of its output.
type server struct {
	Conn[struct{}]
	t       failer
	clock   time.Duration
	in      []byte
	err     *Error // that ended the connection
	fault   *Error // the latest that ended a stream
	events  []string
	opened  map[uint32]*testStream
	onEvent func(Event[struct{}]) // or nil
	table   *hpack.Decoder        // the client's
}

func newServer(t failer) *server {
	s := &server{t: t, opened: map[uint32]*testStream{}, table: hpack.NewDecoder(tableSize, nil)}
	s.Init(testLimits, func() *testStream { return new(testStream) })
	return s
}

// greeted returns both ends of a connection whose greetings are over.
func greeted(t failer) (*server, *script) {
	s, client := newServer(t), newScript().greet()
	s.feed(client.take())
	s.output()
	return s, client
}

// feed is one read, after which the connection waits.
func (s *server) feed(p []byte) {
	for s.in = append(s.in, p...); s.err == nil; {
		e, used, err := s.Receive(s.in, s.clock)
		if e.Kind != Nothing {
			s.record(e)
		}
		if s.err = err; err != nil {
			s.GoAway(err)
		} else if used == 0 {
			break
		}
		clear(s.in[:used]) // so that whatever still points into it shows
		s.in = s.in[used:]
	}
	s.Trim()
}

func (s *server) record(e Event[struct{}]) {
	line := fmt.Sprint(e.Kind, e.Err, string(e.Data))
	if st := e.Stream; st != nil {
		s.opened[st.id] = st
		line += fmt.Sprint(st.id, st.state, st.TooLarge, string(st.Head), string(st.Trailer))
	}
	if s.events = append(s.events, line); e.Err != nil {
		s.fault = e.Err
	}
	if s.onEvent != nil {
		s.onEvent(e)
	}
}

func (s *server) pumpAll() {
	for s.CanPump() {
		s.Pump(s.Out.Len() + 1)
	}
}

// A sent is a frame of the server's, or a whole header block.
type sent struct {
	kind   frameType
	stream uint32
	ends   bool   // or acknowledges
	number uint32 // credit, or the last stream of a GOAWAY
	code   Code
	data   string
	fields []hpack.HeaderField
}

// output takes the frames written so far, which Framer and hpack must accept.
func (s *server) output() (all []sent) {
	s.t.Helper()
	wire := bytes.NewReader(s.Out.Bytes())
	defer s.Out.Reset()
	framer := framing.NewFramer(nil, wire)
	framer.SetMaxReadFrameSize(maxFrame)
	framer.ReadMetaHeaders = s.table
	for wire.Len() > 0 {
		f, err := framer.ReadFrame()
		if err != nil {
			s.t.Fatalf("the output does not parse: %v: %v", err, framer.ErrorDetail())
		}
		h := f.Header()
		out := sent{kind: frameType(h.Type), stream: h.StreamID, ends: h.Flags.Has(flagEndStream)}
		switch f := f.(type) {
		case *framing.DataFrame:
			out.data = string(f.Data())
		case *framing.PingFrame:
			out.data = string(f.Data[:])
		case *framing.MetaHeadersFrame:
			out.fields = f.Fields
		case *framing.WindowUpdateFrame:
			out.number = f.Increment
		case *framing.RSTStreamFrame:
			out.code = Code(f.ErrCode)
		case *framing.GoAwayFrame:
			out.number, out.code = f.LastStreamID, Code(f.ErrCode)
		}
		all = append(all, out)
	}
	return all
}

var (
	okBlock      = AppendReply(nil, 200, nil)
	trailerBlock = AppendFields(nil, []byte("Grpc-Status: 0\r\n"))
)
