//go:build linux

package faults

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// The functions in this file spell HTTP/2 out as text, for a client that is to stop
// in the middle of a frame, read nothing, or cost its process next to no memory.

func frame(kind http2.FrameType, flags http2.Flags, stream int, payload string) string {
	var text strings.Builder
	_ = http2.NewFramer(&text, nil).WriteRawFrame(kind, flags, uint32(stream), []byte(payload))
	return text.String()
}

const ampleCredit = 1 << 30

// preface gives each stream the window, and the connection more than it can use. It
// acknowledges the server's SETTINGS unseen.
func preface(window uint32) string {
	var text strings.Builder
	framer := http2.NewFramer(&text, nil)
	_, _, _ = framer.WriteSettings(h2client.Window(window)...), framer.WriteSettingsAck(), framer.WriteWindowUpdate(0, ampleCredit)
	return http2.ClientPreface + text.String()
}

// block encodes fields without reference to any earlier block.
func block(fields ...string) string {
	var text bytes.Buffer
	encoder := hpack.NewEncoder(&text)
	for pair := range slices.Chunk(fields, 2) {
		_ = encoder.WriteField(hpack.HeaderField{Name: pair[0], Value: pair[1], Sensitive: true})
	}
	return text.String()
}

func headBlock(method, target string, fields ...string) string {
	return block(append([]string{":method", method, ":scheme", "http", ":authority", "example.com", ":path", target}, fields...)...)
}

func getFrame(stream int, target string, fields ...string) string {
	return frame(http2.FrameHeaders, http2.FlagHeadersEndHeaders|http2.FlagHeadersEndStream, stream, headBlock("GET", target, fields...))
}

// postFrame leaves the stream open for a body.
func postFrame(stream int, target string, fields ...string) string {
	return frame(http2.FrameHeaders, http2.FlagHeadersEndHeaders, stream, headBlock("POST", target, fields...))
}

// getFrames opens the first n streams.
func getFrames(n int, target string) string {
	var text strings.Builder
	for i := range n {
		text.WriteString(getFrame(2*i+1, target))
	}
	return text.String()
}

func dataFrames(stream int, body string) string {
	var text strings.Builder
	for piece := range slices.Chunk([]byte(body), h2client.DefaultFrameSize) {
		text.WriteString(frame(http2.FrameData, 0, stream, string(piece)))
	}
	return text.String()
}

func endFrame(stream int) string { return frame(http2.FrameData, http2.FlagDataEndStream, stream, "") }

func cancelFrame(stream int) string {
	return frame(http2.FrameRSTStream, 0, stream, "\x00\x00\x00\x08")
}

var (
	pingFrame = frame(http2.FramePing, 0, 0, "12345678")

	// unfinishedHead opens the first stream with a header block that has more to come.
	unfinishedHead = frame(http2.FrameHeaders, http2.FlagHeadersEndStream, 1, headBlock("GET", "/"))
)

// dialFrames returns a client that reads all that comes, and gives each stream the
// window and no more unless it is told to.
func dialFrames(e kit.Endpoint, window uint32) *h2client.Conn {
	e.T.Helper()
	c := h2client.New(e.DialRaw(nil).Conn, h2client.Config{Settings: h2client.Window(window), KeepStreamCredit: true, Patience: kit.Patience})
	e.T.Cleanup(c.Close)
	return c
}

// wantStream checks how a stream ends, as in "200 hello" or "reset CANCEL".
func wantStream(t *testing.T, stream *h2client.Stream, want string) {
	t.Helper()
	got, err := stream.Reply()
	if kit.Check(t, err); got.String() != want {
		t.Fatalf("stream %d: got %.100q, want %.100q", stream.ID, got, want)
	}
}
