package main

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/bench/internal/load"
)

// script writes what a rude HTTP/2 client sends after its settings. Writes go to memory, so their errors are dropped.
type script struct {
	*load.Frames
	endpoint load.Endpoint
	last     uint32 // the newest stream
}

// open sends a request's head on a new stream.
func (s *script) open(r load.Request) uint32 {
	s.last = (s.last + 1) | 1 // a client's streams are odd
	s.Head(s.last, s.endpoint, r)
	return s.last
}

func (s *script) reset(stream uint32) { _ = s.WriteRSTStream(stream, http2.ErrCodeCancel) }

func (s *script) window(size uint32) {
	_ = s.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: size})
}

func repeat(n int, step func(*script)) func(*script) {
	return func(s *script) {
		for range n {
			step(s)
		}
	}
}

var (
	smallUpload = load.Echo(strings.Repeat("x", 6000))
	largeUpload = load.Echo(strings.Repeat("x", 200_000))
	events      = load.Request{Path: "/stream"}
)

var http2Rudeness = map[string]func(*script){
	"sends no request":          func(*script) {},
	"sits idle after a request": func(s *script) { s.open(load.Plaintext) },
	"leaves running handlers":   repeat(4, func(s *script) { s.open(load.Sleep(200)) }),
	"never reads a stream":      func(s *script) { s.open(events) },
	"resets every stream":       repeat(1500, func(s *script) { s.reset(s.open(load.Plaintext)) }),
	"resets running handlers":   repeat(20, func(s *script) { s.reset(s.open(load.Sleep(50))) }),
	"exceeds the stream limit":  repeat(150, func(s *script) { s.open(smallUpload) }),
	"abandons uploads":          repeat(4, func(s *script) { s.Body(s.open(largeUpload), smallUpload.Body, false) }),
	"sends less than it said":   func(s *script) { s.Body(s.open(largeUpload), "short", true) },
	"ignores flow control":      func(s *script) { s.Body(s.open(largeUpload), largeUpload.Body, true) },
	"pings and reads no answer": repeat(3000, func(s *script) { _ = s.WritePing(false, [8]byte{}) }),
	"keeps changing its window": repeat(3000, func(s *script) { s.window(1000) }),
	"overflows its window":      func(s *script) { _ = s.WriteWindowUpdate(0, 1<<31-1) },
	"sends a forbidden field":   func(s *script) { s.open(load.Plaintext.Closing()) },
	"sends an oversized head": func(s *script) {
		s.open(load.Request{Path: "/", Headers: []string{"X-Large: " + strings.Repeat("x", 12<<10)}})
	},
	"sends a head that is noise": func(s *script) {
		_ = s.WriteRawFrame(http2.FrameHeaders, http2.FlagHeadersEndHeaders, 1, []byte("\xff\xff\xff"))
	},
	"never ends a head": func(s *script) { _ = s.WriteRawFrame(http2.FrameHeaders, 0, 1, load.Plaintext.HeaderBlock(s.endpoint)) },
	"says goodbye and stays": func(s *script) {
		s.open(load.Sleep(200))
		_ = s.WriteGoAway(0, http2.ErrCodeNo, nil)
	},
	"resets an upload and goes on sending": func(s *script) {
		stream := s.open(largeUpload)
		s.Body(stream, smallUpload.Body, false)
		s.reset(stream)
		s.Body(stream, smallUpload.Body, false)
	},
	"gives no credit": func(s *script) {
		s.window(0)
		s.open(events)
		for range 10 {
			s.Body(s.open(smallUpload), smallUpload.Body, true)
		}
	},
	"gives credit a byte at a time": func(s *script) {
		s.window(0)
		s.Body(s.open(smallUpload), smallUpload.Body, true)
		for range 2000 {
			_ = s.WriteWindowUpdate(s.last, 1)
		}
	},
}

// http2RudenessNames is in a fixed order, so that a seed makes the same choices each time.
var http2RudenessNames = slices.Sorted(maps.Keys(http2Rudeness))

// rudeFrames returns all that one rude HTTP/2 client sends. Some stop in the middle of a frame.
func rudeFrames(e load.Endpoint, random *rand.Rand) []byte {
	s := &script{Frames: load.NewFrames(), endpoint: e}
	http2Rudeness[http2RudenessNames[random.IntN(len(http2RudenessNames))]](s)
	wire := s.Bytes()
	if random.IntN(8) == 0 {
		return wire[:random.IntN(len(wire))]
	}
	return wire
}
