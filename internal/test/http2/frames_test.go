package http2_test

// These tests follow sections 3 to 6 of RFC 9113.

import (
	"crypto/tls"
	"io"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"
	"golang.org/x/net/http2"

	"github.com/fastserve/fastserve/internal/test/h2client"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// send returns the step of sending one frame.
func send(kind http2.FrameType, flags http2.Flags, stream uint32, payload []byte) func(client) {
	return func(c client) { c.Frame(kind, flags, stream, payload) }
}

// after returns the steps in turn.
func after(steps ...func(client)) func(client) {
	return func(c client) {
		for _, step := range steps {
			step(c)
		}
	}
}

func openPost(c client) { c.Post("/") }

func getBlock(c client) []byte { return c.Encode(c.Head("GET", "/")) }

func beginBlock(c client) { c.Frame(http2.FrameHeaders, endStream, 1, getBlock(c)) }

// sendBlock returns the step of sending a GET whose block is followed by more bytes.
func sendBlock(stream uint32, more ...byte) func(client) {
	return func(c client) {
		c.Frame(http2.FrameHeaders, endStream|endHeaders, stream, append(getBlock(c), more...))
	}
}

var connectionErrors = map[http2.ErrCode]map[string]func(client){
	http2.ErrCodeProtocol: {
		"DATA on stream 0":         send(http2.FrameData, 0, 0, []byte("x")),
		"HEADERS on stream 0":      sendBlock(0),
		"PRIORITY on stream 0":     send(http2.FramePriority, 0, 0, make([]byte, 5)),
		"RST_STREAM on stream 0":   send(http2.FrameRSTStream, 0, 0, word(0)),
		"CONTINUATION on stream 0": after(beginBlock, send(http2.FrameContinuation, endHeaders, 0, nil)),
		"SETTINGS on a stream":     after(openPost, send(http2.FrameSettings, 0, 1, nil)),
		"PING on a stream":         after(openPost, send(http2.FramePing, 0, 1, make([]byte, 8))),
		"GOAWAY on a stream":       after(openPost, send(http2.FrameGoAway, 0, 1, make([]byte, 8))),
		"PUSH_PROMISE":             after(openPost, send(http2.FramePushPromise, endHeaders, 1, word(2))),

		"an even stream":                  sendBlock(2),
		"a stream below an earlier one":   after(sendBlock(5), sendBlock(3)),
		"DATA on an idle stream":          send(http2.FrameData, 0, 1, []byte("x")),
		"DATA on an even stream":          after(sendBlock(5), send(http2.FrameData, 0, 2, []byte("x"))),
		"RST_STREAM on an idle stream":    send(http2.FrameRSTStream, 0, 1, word(0)),
		"WINDOW_UPDATE on an idle stream": send(http2.FrameWindowUpdate, 0, 1, word(1000)),

		"CONTINUATION alone":             send(http2.FrameContinuation, endHeaders, 1, nil),
		"CONTINUATION after END_HEADERS": after(openPost, send(http2.FrameContinuation, endHeaders, 1, nil)),
		"CONTINUATION on another stream": after(beginBlock, send(http2.FrameContinuation, endHeaders, 3, nil)),
		"DATA inside a block":            after(beginBlock, send(http2.FrameData, 0, 1, []byte("x"))),
		"HEADERS inside a block":         after(beginBlock, sendBlock(3)),
		"PRIORITY inside a block":        after(beginBlock, send(http2.FramePriority, 0, 1, make([]byte, 5))),
		"PING inside a block":            after(beginBlock, send(http2.FramePing, 0, 0, make([]byte, 8))),
		"an unknown type inside a block": after(beginBlock, send(0xfa, 0, 1, nil)),

		"DATA with too much padding":    after(openPost, send(http2.FrameData, padded, 1, []byte{3, 0, 0})),
		"HEADERS with too much padding": send(http2.FrameHeaders, padded|endHeaders, 1, []byte{3, 0x82, 0}),
		"padding over the priority":     send(http2.FrameHeaders, padded|priority|endHeaders, 1, []byte{2, 0, 0, 0, 0, 0, 0}),

		"ENABLE_PUSH of 2":           send(http2.FrameSettings, 0, 0, setting(http2.SettingEnablePush, 2)),
		"a small MAX_FRAME_SIZE":     send(http2.FrameSettings, 0, 0, setting(http2.SettingMaxFrameSize, 1<<14-1)),
		"a large MAX_FRAME_SIZE":     send(http2.FrameSettings, 0, 0, setting(http2.SettingMaxFrameSize, 1<<24)),
		"a connection's credit of 0": send(http2.FrameWindowUpdate, 0, 0, word(0)),
	},
	http2.ErrCodeFrameSize: {
		"DATA over 16 KiB":            after(openPost, send(http2.FrameData, 0, 1, make([]byte, 1<<14+1))),
		"HEADERS over 16 KiB":         send(http2.FrameHeaders, endHeaders, 1, make([]byte, 1<<14+1)),
		"an unknown type over 16 KiB": send(0xfa, 0, 0, make([]byte, 1<<14+1)),
		"16 MiB declared, none sent":  func(c client) { c.Raw([]byte{0xff, 0xff, 0xff, byte(http2.FrameHeaders), 0, 0, 0, 0, 1}) },
		"a short PRIORITY":            after(openPost, send(http2.FramePriority, 0, 1, make([]byte, 4))),
		"a short RST_STREAM":          after(openPost, send(http2.FrameRSTStream, 0, 1, make([]byte, 3))),
		"a long RST_STREAM":           after(openPost, send(http2.FrameRSTStream, 0, 1, make([]byte, 5))),
		"part of a setting":           send(http2.FrameSettings, 0, 0, make([]byte, 7)),
		"an ACK with settings":        send(http2.FrameSettings, ack, 0, setting(http2.SettingEnablePush, 0)),
		"a short PING":                send(http2.FramePing, 0, 0, make([]byte, 7)),
		"a long PING":                 send(http2.FramePing, 0, 0, make([]byte, 9)),
		"a short GOAWAY":              send(http2.FrameGoAway, 0, 0, make([]byte, 7)),
		"a short WINDOW_UPDATE":       send(http2.FrameWindowUpdate, 0, 0, []byte{0, 0, 1}),
		"HEADERS short of a priority": send(http2.FrameHeaders, priority|endHeaders, 1, make([]byte, 4)),
	},
	http2.ErrCodeFlowControl: {
		"an initial window of 2^31":       send(http2.FrameSettings, 0, 0, setting(http2.SettingInitialWindowSize, 1<<31)),
		"a connection's window overflows": send(http2.FrameWindowUpdate, 0, 0, word(h2client.MaxWindow-h2client.DefaultWindow+1)),
		"SETTINGS overflow a stream's window": after(openPost,
			send(http2.FrameWindowUpdate, 0, 1, word(h2client.MaxWindow-h2client.DefaultWindow)),
			send(http2.FrameSettings, 0, 0, setting(http2.SettingInitialWindowSize, h2client.DefaultWindow+1))),
	},
	http2.ErrCodeCompression: {
		"index 0":                     sendBlock(1, 0x80),
		"an index past the table":     sendBlock(1, 0xff, 0x10),
		"a block that ends mid-field": sendBlock(1, 0x00, 5, 'a'),
		"bad Huffman padding":         sendBlock(1, 0x00, 1, 'a', 0x81, 0x00),
		"a size update after a field": sendBlock(1, 0x20),
		"a table over 4 KiB":          send(http2.FrameHeaders, endHeaders, 1, []byte{0x3f, 0xe2, 0x1f}),
	},
}

func TestAConnectionErrorGetsItsCodeAndHarmsNoOtherConnection(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		s, sent := serve(t, tr, echo), 0
		bystander := s.dial()
		for code, rows := range connectionErrors {
			for name, offend := range rows {
				t.Run(name, func(t *testing.T) {
					c := s.dialWith(t, h2client.Config{})
					offend(c)
					c.wantFatal(code)
					sent++
				})
			}
			bystander.wantUsable()
		}
		if !t.Failed() {
			s.AwaitMetric(kit.ClosedFor("protocol_error"), sent)
		}
	})
}

func TestAStreamErrorLeavesTheOtherStreamsAlone(t *testing.T) {
	t.Parallel()
	type row struct {
		ended  bool // the request is whole before the offence
		offend func(client, *h2client.Stream)
		want   string
	}
	each(t, map[string]row{
		"DATA after the end": {true, func(_ client, s *h2client.Stream) { s.Data([]byte("x"), nil, false) }, "STREAM_CLOSED"},
		"HEADERS after the end": {true, func(_ client, s *h2client.Stream) {
			s.Headers(h2client.Fields{"late", "1"}, true)
		}, "STREAM_CLOSED"},
		"a trailer that does not end the stream": {false, func(_ client, s *h2client.Stream) {
			s.Headers(h2client.Fields{"sum", "7"}, false)
		}, "PROTOCOL_ERROR"},
		"credit of 0":          {true, func(_ client, s *h2client.Stream) { s.Grant(0) }, "PROTOCOL_ERROR"},
		"its window overflows": {true, func(_ client, s *h2client.Stream) { s.Grant(h2client.MaxWindow) }, "FLOW_CONTROL_ERROR"},
		"DATA beyond its window": {false, func(_ client, s *h2client.Stream) {
			for range 4 { // one byte too many
				s.Data(pattern(h2client.DefaultFrameSize), nil, false)
			}
		}, "FLOW_CONTROL_ERROR"},
	}, func(t *testing.T, r row) {
		s := start(t, kit.Polled, &fasthttp.Server{StreamRequestBody: true})
		c := s.dial()
		other, stream := c.Get("/hold"), c.Open(c.Head("POST", "/hold"), r.ended)
		s.awaitHeld(2)
		r.offend(c, stream)
		c.want(stream, "reset "+r.want)
		s.release()
		c.want(other, "200 /hold")
		c.wantUsable()
	})
}

func TestWhatIsUnknownOrDeprecatedIsIgnored(t *testing.T) {
	t.Parallel()
	each(t, map[string]func(client){
		"a type":                     send(0xfa, 0xff, 0, []byte("anything")),
		"a type on an idle stream":   send(0xfa, 0, 7, make([]byte, h2client.DefaultFrameSize)),
		"a setting":                  send(http2.FrameSettings, 0, 0, setting(0xfafa, 1)),
		"an error code":              after(openPost, send(http2.FrameRSTStream, 0, 1, word(0xfafa))),
		"an ACK of no PING":          send(http2.FramePing, ack, 0, make([]byte, 8)),
		"PRIORITY of an idle stream": send(http2.FramePriority, 0, 99, append(word(0), 255)), // which opens none
		"the reserved bit of credit": send(http2.FrameWindowUpdate, 0, 0, word(1<<31|1000)),
		"flags, and the reserved bit": func(c client) {
			stream := c.Stream(1)
			c.Frame(http2.FrameHeaders, endStream|endHeaders|0xd2, 1<<31|1, getBlock(c))
			c.want(stream, "200 /")
		},
	}, func(t *testing.T, step func(client)) {
		c := serve(t, kit.Polled, echo).dial()
		step(c)
		c.wantUsable()
		if acks := c.State().PingAcks; len(acks) != 1 {
			t.Errorf("got the ACKs %q for one PING", acks)
		}
	})
}

func TestEverySettingsFrameIsAcknowledged(t *testing.T) {
	t.Parallel()
	c := serve(t, kit.Polled, echo).dial()
	c.Settings()
	c.Settings(slices.Repeat([]http2.Setting{{ID: http2.SettingEnablePush}}, 32)...)
	if acks := c.sync().SettingsAcks; acks != 3 {
		t.Errorf("got %d ACKs, want 3", acks)
	}
}

func TestPaddingAndPriorityAreNoPartOfARequest(t *testing.T) {
	t.Parallel()
	c := serve(t, kit.Polled, echo).dial()
	stream, block := c.Stream(1), c.Encode(c.Head("POST", "/", "content-length", "4"))
	c.Frame(http2.FrameHeaders, padded|priority|endHeaders, 1, slices.Concat([]byte{9}, word(0), []byte{200}, block, make([]byte, 9)))
	stream.Data([]byte("bo"), make([]byte, 255), false)
	stream.Data(nil, make([]byte, 7), false)
	stream.Data([]byte("dy"), []byte{}, false)
	stream.Data(nil, nil, true)
	c.want(stream, "200 /body")
}

func TestAHeaderBlockMayBeSplitAnywhere(t *testing.T) {
	t.Parallel()
	s := serve(t, kit.Polled, echo)
	for at, length := 0, 0; at <= length; at++ {
		c := s.dial()
		stream, block := c.Stream(1), c.Encode(c.Head("GET", "/split/path", "accept", "text/html"))
		length = len(block)
		c.Frame(http2.FrameHeaders, endStream, 1, block[:at])
		c.Frame(http2.FrameContinuation, 0, 1, nil)
		c.Frame(http2.FrameContinuation, endHeaders, 1, block[at:])
		c.want(stream, "200 /split/path")
	}
}

// A dripLink sends each byte in a packet of its own.
type dripLink struct{ *net.TCPConn }

func (l dripLink) Write(p []byte) (n int, err error) {
	for ; n < len(p) && err == nil; n++ {
		_, err = l.TCPConn.Write(p[n : n+1])
	}
	return n, err
}

func TestInputMayArriveAByteAtATime(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := serve(t, tr, echo).dialOver(t, h2client.Config{}, func(nc net.Conn) net.Conn { return dripLink{nc.(*net.TCPConn)} })
		c.want(c.post("/", pattern(300)), "200 /"+string(pattern(300)))
		c.wantUsable()
	})
}

func TestABadPrefaceEndsTheConnection(t *testing.T) {
	kit.Across(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo)
		const ping = "\x00\x00\x08\x06\x00\x00\x00\x00\x00" + "12345678"
		for _, opening := range []string{kit.Get("/"), strings.Replace(http2.ClientPreface, "SM", "XX", 1), http2.ClientPreface + ping} {
			framer := http2.NewFramer(io.Discard, strings.NewReader(s.Dial("h2").Send(opening).Rest()))
			for frame, err := framer.ReadFrame(); err == nil; frame, err = framer.ReadFrame() {
				goAway, ok := frame.(*http2.GoAwayFrame)
				if kind := frame.Header().Type; ok && goAway.ErrCode != http2.ErrCodeProtocol || kind == http2.FramePing || kind == http2.FrameHeaders {
					t.Errorf("%q got %v", opening, frame)
				}
			}
		}
		s.wantOthersServed()
	})
}

func TestStreamsFinishAfterTheClientsGOAWAY(t *testing.T) {
	kit.Across(t, unalike, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo)
		c := s.dial()
		held := c.Get("/hold")
		s.awaitHeld(1)
		c.Frame(http2.FrameGoAway, 0, 0, slices.Concat(word(0), word(uint32(http2.ErrCodeNo)), []byte("debug data")))
		c.sync()
		s.release()
		c.want(held, "200 /hold")
	})
}

func TestAClientThatShutsItsSendingSideStillGetsItsReplies(t *testing.T) {
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo)
		var socket *net.TCPConn
		c := s.dialOver(t, h2client.Config{KeepStreamCredit: true, KeepConnCredit: true}, func(nc net.Conn) net.Conn {
			socket = nc.(*net.TCPConn)
			return nc
		})
		held := c.Get("/hold")
		s.awaitHeld(1)
		c.sync()
		kit.Check(t, socket.CloseWrite())
		s.wantOthersServed()
		s.release()
		c.want(held, "200 /hold")
		c.awaitEnd()
	})
}

// No FIN follows either, so the server has only the result of one read to go by.
func TestTheEndOfTLSEndsTheConnection(t *testing.T) {
	kit.Across(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		each(t, map[string]func(*tls.Conn) error{
			"close_notify": (*tls.Conn).CloseWrite,
			"a damaged record": func(secure *tls.Conn) error {
				_, err := secure.NetConn().Write(append([]byte{23, 3, 3, 0, 32}, pattern(32)...))
				return err
			},
		}, func(t *testing.T, end func(*tls.Conn) error) {
			s := serve(t, tr, echo)
			secure := tls.Client(s.Plain().Dial().TCP, kit.Trust("h2"))
			c := client{h2client.New(secure, h2client.Config{}), t}
			t.Cleanup(c.Close)
			c.wantUsable()
			kit.Check(t, end(secure))
			kit.Eventually(t, "the server has ended the connection", func() bool { return s.Metric(kit.HTTP2Conns) == 0 })
		})
	})
}

// Section 9.2.2 rules out the ciphers of TLS 1.2 that are not AEAD.
func TestAWeakCipherIsRefused(t *testing.T) {
	kit.Across(t, kit.Encrypted, func(t *testing.T, tr kit.Transport) {
		s := serve(t, tr, echo)
		dial := func(suites ...uint16) client {
			config := kit.Trust("h2")
			config.MaxVersion, config.CipherSuites = tls.VersionTLS12, suites
			c := h2client.New(tls.Client(s.Plain().Dial().TCP, config), h2client.Config{})
			t.Cleanup(c.Close)
			return client{c, t}
		}
		dial(tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA, tls.TLS_ECDHE_RSA_WITH_AES_128_CBC_SHA).wantFatal(http2.ErrCodeInadequateSecurity)
		dial(tls.TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256, tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256).wantUsable()
	})
}

func TestTheHighestStreamIdentifierIsServed(t *testing.T) {
	t.Parallel()
	c := serve(t, kit.Polled, echo).dial()
	stream := c.Stream(1<<31 - 1)
	stream.Headers(c.Head("GET", "/"), true)
	c.want(stream, "200 /")
}
