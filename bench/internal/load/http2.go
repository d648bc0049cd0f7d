package load

import (
	"bytes"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// Frames builds what an HTTP/2 client sends, for clients that need no state or want to break the rules.
// The Framer writes to memory, so it fails only for a frame that cannot be encoded, which is then left out.
type Frames struct {
	*http2.Framer
	wire bytes.Buffer
}

// NewFrames begins a connection with the preface and the given settings.
func NewFrames(settings ...http2.Setting) *Frames {
	f := &Frames{}
	f.wire.WriteString(http2.ClientPreface)
	f.Framer = http2.NewFramer(&f.wire, nil)
	f.AllowIllegalWrites = true
	_ = f.WriteSettings(settings...)
	return f
}

// Bytes returns all that has been written.
func (f *Frames) Bytes() []byte { return f.wire.Bytes() }

// Head adds a request's head, which ends the stream if the request has no body.
func (f *Frames) Head(stream uint32, e Endpoint, r Request) {
	_ = f.WriteHeaders(http2.HeadersFrameParam{
		StreamID: stream, BlockFragment: r.HeaderBlock(e), EndHeaders: true, EndStream: r.Body == "",
	})
}

// Body adds data to a stream, in frames of the default size. It takes no notice of flow control.
func (f *Frames) Body(stream uint32, data string, end bool) {
	const frameSize = 16 << 10
	for ; len(data) > frameSize; data = data[frameSize:] {
		_ = f.WriteData(stream, false, []byte(data[:frameSize]))
	}
	_ = f.WriteData(stream, end, []byte(data))
}

// HeaderBlock returns the request's head in HPACK. It refers to no earlier block.
func (r Request) HeaderBlock(e Endpoint) []byte {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	add := func(name, value string) {
		_ = encoder.WriteField(hpack.HeaderField{Name: strings.ToLower(name), Value: value})
	}
	add(":method", r.method())
	add(":scheme", e.scheme())
	add(":authority", "localhost")
	add(":path", r.Path)
	if r.Body != "" {
		add("content-length", strconv.Itoa(len(r.Body)))
	}
	for _, h := range r.Headers {
		name, value, _ := strings.Cut(h, ": ")
		add(name, value)
	}
	return block.Bytes()
}

// openHTTP2 begins HTTP/2 on a new connection with one request, and verifies the reply.
// Both bodies must fit the default window. The connection is left idle, with the server's settings acknowledged.
func (c *Conn) openHTTP2(e Endpoint, r Request) error {
	f := NewFrames()
	f.Head(1, e, r)
	if r.Body != "" {
		f.Body(1, r.Body, true)
	}
	if err := c.Send(f.Bytes()); err != nil {
		return err
	}
	reply, err := c.receiveHTTP2()
	if err != nil {
		return fmt.Errorf("HTTP/2: %w", err)
	}
	return r.Verify(reply)
}

func (c *Conn) receiveHTTP2() (Reply, error) {
	framer := http2.NewFramer(c, c)
	framer.SetMaxReadFrameSize(16 << 10) // an HTTP/1 reply then fails at once
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	reply := Reply{Header: http.Header{}}
	for ended := false; !ended; {
		frame, err := framer.ReadFrame()
		switch f := frame.(type) {
		case *http2.SettingsFrame:
			if !f.IsAck() {
				err = framer.WriteSettingsAck()
			}
		case *http2.MetaHeadersFrame:
			for _, field := range f.RegularFields() {
				reply.Header.Add(field.Name, field.Value)
			}
			reply.Status, err = strconv.Atoi(f.PseudoValue("status"))
			ended = f.StreamEnded()
		case *http2.DataFrame:
			reply.Body += string(f.Data())
			ended = f.StreamEnded()
		case *http2.RSTStreamFrame:
			err = fmt.Errorf("the stream was reset with %v", f.ErrCode)
		}
		if err != nil {
			return reply, err
		}
	}
	return reply, nil
}

// Client returns a net/http client that speaks only the endpoint's protocol.
// Over HTTP/2 it sends a request again only if the server says that it did not process it.
func (e Endpoint) Client() *http.Client {
	transport := &http.Transport{TLSClientConfig: e.TLS.Clone(), Protocols: new(http.Protocols)}
	transport.Protocols.SetHTTP1(!e.HTTP2)
	transport.Protocols.SetHTTP2(e.HTTP2)
	transport.Protocols.SetUnencryptedHTTP2(e.HTTP2)
	return &http.Client{Transport: transport, Timeout: e.timeout()}
}
