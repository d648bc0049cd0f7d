package proxy

import (
	"fmt"
	"io"
	"net/http"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"
)

func TestReplyFieldsPassButForHopByHopOnes(t *testing.T) {
	b, _ := startAnswering(t, message("HTTP/1.0 299 Fine by me", "Content-Length: 2", "Connection: keep-alive, X-Hop", "X-Hop: 1",
		"Keep-Alive: timeout=60", "Proxy-Authenticate: Basic", "Upgrade: h2", "Set-Cookie: a=1; odd", "Set-Cookie: a=2; Path=/x",
		"Link: <1>", "Link: <2>", "Content-Encoding: gzip", "Transfer Encoding: chunked")+"hi")
	resp := startProxy(t, b.url).dial().ask(get("/")).expect(299, "hi")
	resp.Header.Del("Date")
	want := http.Header{
		"Content-Length": {"2"}, "Content-Encoding": {"gzip"},
		"Set-Cookie": {"a=1; odd", "a=2; Path=/x"}, "Link": {"<1>", "<2>"},
	}
	if resp.Proto != "HTTP/1.1" || resp.Status != "299 Fine by me" || !reflect.DeepEqual(resp.Header, want) {
		t.Errorf("got %s %s %v", resp.Proto, resp.Status, resp.Header)
	}
}

func TestRepliesWithoutABodyLeaveBothConnectionsInStep(t *testing.T) {
	for name, tc := range map[string]struct{ method, reply, wantLength string }{
		"HEAD":           {"HEAD", message("HTTP/1.1 200 OK", "Content-Length: 5000"), "5000"},
		"HEAD in chunks": {"HEAD", message("HTTP/1.1 200 OK", inChunks), ""},
		"HEAD, with one": {"HEAD", ok("stray"), "5"},
		"204":            {"GET", message("HTTP/1.1 204 No Content"), ""},
		"304":            {"GET", message("HTTP/1.1 304 Not Modified", "Content-Length: 5000"), "5000"},
	} {
		t.Run(name, func(t *testing.T) {
			b := startScript(t, func(p *peer) {
				for head := p.head(); head != ""; head = p.head() {
					if strings.Contains(head, "/next") {
						p.send(ok("next"))
					} else {
						p.send(tc.reply)
					}
				}
			})
			c := startProxy(t, b.url).dial().ask(message(tc.method+" / HTTP/1.1", "Host: site.test") + get("/next"))
			resp, err := http.ReadResponse(c.r, &http.Request{Method: tc.method})
			must(t, err)
			if got := resp.Header.Get("Content-Length"); got != tc.wantLength {
				t.Errorf("Content-Length %q, want %q", got, tc.wantLength)
			}
			c.expect(200, "next")
		})
	}
}

func TestABodySentAfterTheReplyToHEADIsNotTheNextReply(t *testing.T) {
	stray, straySent := ok("poison"), make(chan struct{})
	sendStray := make(chan struct{})
	b := startScript(t, func(p *peer) {
		for head := p.head(); head != ""; head = p.head() {
			if !strings.HasPrefix(head, "HEAD") {
				p.send(ok("clean"))
				continue
			}
			p.send(strings.TrimSuffix(ok(stray), stray))
			<-sendStray
			p.send(stray)
			close(straySent)
		}
	})
	c := startProxy(t, b.url).dial()
	c.ask(message("HEAD / HTTP/1.1", "Host: site.test")).head()
	close(sendStray)
	receive(t, straySent)
	c.ask(get("/")).expect(200, "clean")
}

func TestInterimRepliesAreSkippedAndEarlyHintsPassed(t *testing.T) {
	b, _ := startAnswering(t, message("HTTP/1.1 100 Continue")+message("HTTP/1.1 102 Processing")+
		message("HTTP/1.1 103 Early Hints", "Link: </a.css>; rel=preload")+ok("final"))
	c := startProxy(t, b.url).dial().ask(get("/"))
	hint, final := c.expect(103, ""), c.expect(200, "final")
	if hint.Header.Get("Link") != "</a.css>; rel=preload" || final.Header.Get("Link") != "" {
		t.Errorf("hint %v, final reply %v", hint.Header, final.Header)
	}
}

func TestAReplyEndedByCloseLeavesTheClientConnected(t *testing.T) {
	body := strings.Repeat("x", 3*bufferSize)
	b := startScript(t, func(p *peer) { p.head(); p.send(message("HTTP/1.0 200 OK") + body) })
	c := startProxy(t, b.url).dial()
	c.ask(get("/")).expect(200, body)
	c.ask(get("/")).expect(200, body)
}

func TestAReplyIsTheSameWhereverItIsSplit(t *testing.T) {
	for _, reply := range []string{
		ok("onetwo"),
		message("HTTP/1.1 200 OK", inChunks) + chunk("one") + "3;ext=1\r\ntwo\r\n" + lastChunk,
	} {
		b := startScript(t, func(p *peer) {
			for at := 0; p.head() != ""; at++ {
				p.send(reply[:at%len(reply)])
				time.Sleep(time.Millisecond)
				p.send(reply[at%len(reply):])
			}
		})
		c := startProxy(t, b.url).dial()
		for range reply {
			c.ask(get("/")).expect(200, "onetwo")
		}
		if n := b.accepted.Load(); n != 1 {
			t.Errorf("%d backend connections", n)
		}
	}
}

func TestAChunkThatLooksLikeTheEndIsNotTheEnd(t *testing.T) {
	more := make(chan struct{})
	b := startScript(t, func(p *peer) {
		p.head()
		p.send(message("HTTP/1.1 200 OK", inChunks) + chunk("a\r\n0\r\n"))
		<-more
		p.send(chunk("b") + lastChunk)
	})
	body := startProxy(t, b.url).dial().ask(get("/")).reply().Body
	close(more)
	if got, err := io.ReadAll(body); err != nil || string(got) != "a\r\n0\r\nb" {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestReplyTrailersPassAnnouncedOrNot(t *testing.T) {
	b, _ := startAnswering(t, message("HTTP/1.1 200 OK", inChunks, "Trailer: X-Sum")+chunk("data")+"0\r\n"+
		message("X-Sum: 7", "X-Extra: 1", "X-Extra: 2"))
	c := startProxy(t, b.url).dial()
	for range 2 {
		resp := c.ask(get("/")).expect(200, "data")
		if want := (http.Header{"X-Sum": {"7"}, "X-Extra": {"1", "2"}}); !reflect.DeepEqual(resp.Trailer, want) {
			t.Errorf("trailers %v, want %v", resp.Trailer, want)
		}
	}
}

func TestATruncatedReplyDoesNotLookComplete(t *testing.T) {
	part := strings.Repeat("x", 10_000)
	for name, tc := range map[string]struct {
		start string
		end   func(*peer)
	}{
		"short of its length": {message("HTTP/1.1 200 OK", "Content-Length: 20000") + part, func(*peer) {}},
		"with no last chunk":  {message("HTTP/1.1 200 OK", inChunks) + chunk(part), func(*peer) {}},
		"in its trailers":     {message("HTTP/1.1 200 OK", inChunks) + chunk(part), func(p *peer) { p.send("0\r\nX-") }},
		"with a bad chunk":    {message("HTTP/1.1 200 OK", inChunks) + chunk(part), func(p *peer) { p.send("zz\r\n" + lastChunk) }},
		"an event stream":     {message("HTTP/1.1 200 OK", inChunks, "Content-Type: text/event-stream") + chunk(part), func(*peer) {}},
		"by a reset":          {message("HTTP/1.0 200 OK") + part, func(p *peer) { _ = p.Conn.(interface{ SetLinger(int) error }).SetLinger(0) }},
		"by a stall":          {message("HTTP/1.0 200 OK") + part, (*peer).awaitClose},
	} {
		t.Run(name, func(t *testing.T) {
			begun := make(chan struct{})
			b := startScript(t, func(p *peer) { p.head(); p.send(tc.start); <-begun; tc.end(p) })
			f := startProxy(t, b.url)
			resp := f.dial().ask(get("/")).reply()
			close(begun)
			f.config.ResponseTimeout = 200 * time.Millisecond
			must(t, f.Reconfigure(f.config))
			if body, err := io.ReadAll(resp.Body); err == nil {
				t.Errorf("%d bytes passed for the whole body", len(body))
			}
			f.awaitMetric(1, "failed_total")
		})
	}
}

func TestAMalformedReplyIsABadGateway(t *testing.T) {
	for name, reply := range map[string]string{
		"nothing":               "",
		"not HTTP":              "SSH-2.0-OpenSSH\r\n\r\n",
		"half a head":           "HTTP/1.1 200 OK\r\nContent-",
		"status 99":             message("HTTP/1.1 099 Low", "Content-Length: 0"),
		"two lengths":           ok("hi", "Content-Length: 3"),
		"an unknown coding":     message("HTTP/1.1 200 OK", "Transfer-Encoding: gzip"),
		"a bad chunk":           message("HTTP/1.1 200 OK", inChunks) + "zz\r\n" + lastChunk,
		"too large a head":      ok("", "X: "+strings.Repeat("x", 64<<10)),
		"an unasked upgrade":    message("HTTP/1.1 101 Switching Protocols", "Connection: Upgrade", "Upgrade: websocket"),
		"endless interim heads": strings.Repeat(message("HTTP/1.1 102 Processing"), maxInterimReplies+1) + ok(""),
	} {
		t.Run(name, func(t *testing.T) {
			b := startScript(t, func(p *peer) { p.head(); p.send(reply) })
			startProxy(t, b.url).dial().ask(get("/")).expect(502, "bad gateway")
			if n := b.accepted.Load(); n != 1 {
				t.Errorf("%d attempts", n)
			}
		})
	}
}

func TestTheLargestHeadPasses(t *testing.T) {
	const limit = 100_000
	value := strings.Repeat("x", limit-len(ok("", "X: ")))
	b, _ := startAnswering(t, ok("", "X: "+value))
	f := startProxy(t, b.url, func(c *Config) { c.MaxHeadBytes = limit })
	if f.dial().ask(get("/")).expect(200, "").Header.Get("X") != value {
		t.Error("the field changed")
	}
	f.config.MaxHeadBytes--
	must(t, f.Reconfigure(f.config))
	f.dial().ask(get("/")).expect(502, "")
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { clear(p); return len(p), nil }

func TestMemoryIsFlatBothWays(t *testing.T) {
	const size = 32 << 20
	c := startProxy(t, startHandler(t, echo)).dial()
	heap := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	before := heap()
	c.send(postHead(fmt.Sprint("Content-Length: ", size)))
	go func() { _, _ = io.CopyN(c, zeros{}, size) }()
	body := c.reply().Body
	for range 8 {
		time.Sleep(20 * time.Millisecond) // lets whatever would pile up do so
		if grown := heap() - before; grown > 4<<20 {
			t.Fatalf("the heap grew by %d bytes", grown)
		}
		_ = c.SetDeadline(time.Now().Add(patience))
		_, err := io.CopyN(io.Discard, body, size/8)
		must(t, err)
	}
}
