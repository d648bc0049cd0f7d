//go:build linux && !race

package http2_test

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// A frugalClient repeats one request, and allocates nothing itself.
type frugalClient struct {
	*kit.Client
	request []byte // a HEADERS frame
	frame   []byte
}

func (c *frugalClient) ask() (body []byte) {
	id := c.request[5:9]
	binary.BigEndian.PutUint32(id, binary.BigEndian.Uint32(id)+2)
	_, err := c.Write(c.request)
	kit.Check(c.T, err)
	return c.answer()
}

// answer returns the payload of the DATA frame that ends a stream.
func (c *frugalClient) answer() []byte {
	for {
		_, err := io.ReadFull(c.In, c.frame[:9])
		kit.Check(c.T, err)
		payload := c.frame[9:][:binary.BigEndian.Uint32(c.frame)>>8]
		_, err = io.ReadFull(c.In, payload)
		kit.Check(c.T, err)
		if http2.FrameType(c.frame[3]) == http2.FrameData && http2.Flags(c.frame[4]).Has(endStream) {
			return payload
		}
	}
}

// newFrugalClient sends the request once. As with any client, the repeats refer to the header table.
func newFrugalClient(s *server, head h2client.Fields) *frugalClient {
	var wire, block bytes.Buffer
	framer, encoder := http2.NewFramer(&wire, nil), hpack.NewEncoder(&block)
	request := func() {
		block.Reset()
		for pair := range slices.Chunk(head, 2) {
			_ = encoder.WriteField(hpack.HeaderField{Name: pair[0], Value: pair[1]})
		}
		_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: block.Bytes(), EndStream: true, EndHeaders: true})
	}
	wire.WriteString(http2.ClientPreface)
	_ = framer.WriteSettings()
	_ = framer.WriteWindowUpdate(0, 1<<30)
	request()
	c := &frugalClient{Client: s.Dial().Send(wire.String()), frame: make([]byte, 9+h2client.DefaultFrameSize)}
	c.answer()
	wire.Reset()
	request()
	c.request = wire.Bytes()
	return c
}

// The race detector makes sync.Pool drop items, so this test runs only without it.
func TestARepeatedGETAllocatesNothing(t *testing.T) {
	gate := kit.NewGate(t, admission.Config{MaxRequests: 100, TargetLatency: time.Minute})
	s := serve(t, kit.Polled, func(ctx *fasthttp.RequestCtx) {
		if ctx.RemoteIP().IsLoopback() {
			ctx.Response.Header.Set("Cache-Control", "no-store")
			ctx.Write(ctx.Path())
		}
	}, engine.WithAdmission(gate), engine.WithMaxConnections(10))
	c := newFrugalClient(s, append(changing(":path", "/end"), "accept", "*/*", "user-agent", "test", "cookie", "a=1", "cookie", "b=2"))
	if n := testing.AllocsPerRun(2000, func() {
		if body := c.ask(); string(body) != "/end" {
			t.Fatalf("got %q", body)
		}
	}); n != 0 {
		t.Errorf("%v allocations a request", n)
	}
}
