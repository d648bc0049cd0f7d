package proxy

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
)

const fromLoopback = "X-Forwarded-For: 127.0.0.1\r\nX-Forwarded-Host: site.test\r\nX-Forwarded-Proto: http\r\n" + via

// via stands for the proxy's own line, which differs from one to the next.
const via = "Via: this"

func (f *front) withVia(head string) string { return strings.Replace(head, via, f.via(), 1) }

func TestTheTargetGoesByteForByte(t *testing.T) {
	b, heads := startAnswering(t, ok(""))
	f := startProxy(t, b.url)
	c := f.dial()
	for _, target := range []string{"/", "//a///b/../c/./", "/%2e%2e/%2F%41?x=%zz&&y=a+b;c", "/caf\xc3\xa9?", `/a\b|{}"`, "/http://other.test/"} {
		c.ask(get(target)).expect(200, "")
		if got, want := receive(t, heads), f.withVia(get(target, fromLoopback)); got != want {
			t.Errorf("the backend got %q, want %q", got, want)
		}
	}
	c.ask(message("OPTIONS * HTTP/1.1", "Host: site.test")).expect(200, "")
	if got := receive(t, heads); !strings.HasPrefix(got, "OPTIONS * HTTP/1.1\r\n") {
		t.Errorf("the backend got %q", got)
	}
}

func TestARequestNeverChoosesTheDestination(t *testing.T) {
	b, heads := startAnswering(t, ok("backend"))
	other, _ := startAnswering(t, ok("other"))
	authority := strings.TrimPrefix(other.url, "http://")
	f := startProxy(t, b.url)
	for request, want := range map[string]string{
		get(other.url + "/a/../b?c"):                  "/a/../b?c",
		get(other.url + "?c"):                         "/?c",
		get(other.url):                                "/",
		message("GET / HTTP/1.1", "Host: "+authority): "/",
	} {
		f.dial().ask(request).expect(200, "backend")
		if got := receive(t, heads); !strings.HasPrefix(got, "GET "+want+" HTTP/1.1\r\nHost: "+authority+"\r\n") {
			t.Errorf("for %q the backend got %q", request, got)
		}
	}
	f.dial().ask(message("CONNECT "+authority+" HTTP/1.1", "Host: "+authority)).expect(405, "CONNECT")
	if other.accepted.Load() > 0 || len(heads) > 0 {
		t.Error("a request went where it asked to")
	}
}

func TestRequestFieldsAreKeptRemovedOrSet(t *testing.T) {
	trusting := func(c *Config) { c.TrustedProxies = []string{"::1", "127.0.0.0/8"} }
	claims := []string{"X-Forwarded-For: 192.0.2.1", "x-forwarded-for: 192.0.2.2", "X-Forwarded-Proto: https",
		"X-Forwarded-Port: 443", "Forwarded: for=192.0.2.1", "X-Real-IP: 192.0.2.1", "X_Forwarded_For: 192.0.2.3"}
	for name, tc := range map[string]struct {
		tweak      func(*Config)
		sent, want []string
	}{
		"end-to-end fields keep their order and values": {
			sent: []string{"Cookie: a=\"1\";b;  c=", "X-A: 1", "Accept: */*", "X-A: 2", "Cookie: d=4", "X-Empty: "},
			want: []string{"Cookie: a=\"1\";b;  c=", "X-A: 1", "Accept: */*", "X-A: 2", "Cookie: d=4", "X-Empty: ", fromLoopback},
		},
		"hop-by-hop fields": {
			sent: []string{"X-Early: 1", "Connection: keep-alive, x-early", "connection: X-LATE,close", "X-Late: 1", "Keep-Alive: timeout=5",
				"Proxy-Connection: keep-alive", "Proxy-Authorization: Basic eDp5", "TE: gzip, trailers", "Upgrade: websocket", "Trailer: X-Sum"},
			want: []string{"TE: trailers", fromLoopback},
		},
		"Connection cannot remove what the proxy sets": {
			sent: []string{"Connection: Host, X-Forwarded-For, Content-Length", "Content-Length: 0"},
			want: []string{fromLoopback, "Content-Length: 0"},
		},
		"an offer of h2c": {
			sent: []string{"Connection: Upgrade, HTTP2-Settings", "Upgrade: h2c", "HTTP2-Settings: AAMAAABk"},
			want: []string{fromLoopback},
		},
		"a stranger's claims": {
			tweak: func(c *Config) { c.TrustedProxies = []string{"192.0.2.0/24", "unix"} },
			sent:  claims, want: []string{fromLoopback},
		},
		"a trusted proxy's claims": {
			tweak: trusting, sent: claims,
			want: []string{"X-Forwarded-Proto: https", "X-Forwarded-Port: 443", "Forwarded: for=192.0.2.1", "X-Real-IP: 192.0.2.1",
				"X-Forwarded-For: 192.0.2.1, 192.0.2.2, 127.0.0.1", "X-Forwarded-Host: site.test", via},
		},
		"reuse off": {tweak: func(c *Config) { c.MaxIdleConnections = 0 }, want: []string{fromLoopback, "Connection: close"}},
	} {
		t.Run(name, func(t *testing.T) {
			b, heads := startAnswering(t, ok(""))
			if tc.tweak == nil {
				tc.tweak = func(*Config) {}
			}
			f := startProxy(t, b.url, tc.tweak)
			f.dial().ask(get("/", tc.sent...)).expect(200, "")
			if got, want := receive(t, heads), f.withVia(get("/", tc.want...)); got != want {
				t.Errorf("the backend got\n%s\nwant\n%s", got, want)
			}
		})
	}
}

func TestTheBackendsNameIsTheHostWhenAskedOrNeeded(t *testing.T) {
	b, heads := startAnswering(t, ok(""))
	want := "GET / HTTP/1.1\r\nHost: " + strings.TrimPrefix(b.url, "http://") + "\r\n"
	startProxy(t, b.url).dial().ask(message("GET / HTTP/1.0")).expect(200, "")
	if got := receive(t, heads); !strings.HasPrefix(got, want) {
		t.Errorf("with no Host the backend got %q", got)
	}
	f := startProxy(t, b.url, func(c *Config) { c.RewriteHost = true })
	f.dial().ask(get("/")).expect(200, "")
	if got := receive(t, heads); got != want+f.withVia(message(fromLoopback)) {
		t.Errorf("with RewriteHost the backend got %q", got)
	}
}

func TestBodiesOfEverySizeAndFramingArriveWholeOnOneConnection(t *testing.T) {
	f := startProxy(t, startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "%s [%s]", r.URL, body)
	}))
	c := f.dial()
	for _, size := range []int{0, 1, 8<<10 + 1, bufferSize, bufferSize + 1, 1 << 20} {
		// A backend that lost track of the body would take it for requests.
		body := strings.Repeat(get("/smuggled"), size/len(get("/smuggled"))+1)[:size]
		want := "/ [" + body + "]"
		c.ask(post(body)).expect(200, want)
		c.ask(message("DELETE / HTTP/1.1", "Host: site.test", fmt.Sprint("Content-Length: ", size), "Connection: Content-Length")+body).expect(200, want)
		if size > 0 {
			c.ask(postHead(inChunks, "Connection: Transfer-Encoding")+chunk(body)+lastChunk).expect(200, want)
		}
	}
	c.ask(postHead(inChunks)+lastChunk).expect(200, "/ []")
	if n := f.metric("opened_total"); n != 1 {
		t.Errorf("%d backend connections", n)
	}
}

func TestAMultipartBodyIsNotParsed(t *testing.T) {
	const body = "not --the boundary"
	startProxy(t, startHandler(t, echo)).dial().
		ask(postHead("Content-Type: multipart/form-data; boundary=x", fmt.Sprint("Content-Length: ", len(body)))+body).expect(200, body)
}

func TestRequestTrailersPass(t *testing.T) {
	f := startProxy(t, startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		_, announced := r.Trailer["X-Sum"]
		_, _ = io.Copy(w, r.Body)
		fmt.Fprint(w, announced, r.Trailer)
	}))
	f.dial().ask(postHead(inChunks, "Trailer: X-Sum")+chunk("data ")+"0\r\n"+message("X-Sum: 7", "Forwarded: for=192.0.2.1")).
		expect(200, "data true map[X-Sum:[7]]")
}

// startBodyWatcher returns a backend that tells how each request's body ended.
func startBodyWatcher(t *testing.T) (url string, began <-chan struct{}, ended <-chan error) {
	begins, ends := make(chan struct{}, 10), make(chan error, 10)
	return startHandler(t, func(_ http.ResponseWriter, r *http.Request) {
		begins <- struct{}{}
		_, err := io.Copy(io.Discard, r.Body)
		ends <- err
	}), begins, ends
}

func TestTheBodyLimitHoldsAtItsValue(t *testing.T) {
	const limit = 100_000
	url, _, ended := startBodyWatcher(t)
	f := startProxy(t, url, neverBuffer, func(c *Config) { c.MaxBodySize = limit })
	body := strings.Repeat("x", limit)
	for _, request := range []string{post(body), postHead(inChunks) + chunk(body) + lastChunk} {
		f.dial().ask(request).expect(200, "")
		must(t, receive(t, ended))
	}

	f.dial().ask(post(body+"x")).expect(413, "too large")
	f.dial().ask(postHead(fmt.Sprint("Content-Length: ", limit+1), "Expect: 100-continue")).expect(413, "")
	if n := f.metric("upstream_requests_total"); n != 2 {
		t.Errorf("the backend was troubled with %d requests, want 2", n)
	}
	f.dial().ask(postHead(inChunks)+chunk(body)+chunk("x")+lastChunk).expect(413, "too large")
	if receive(t, ended) == nil {
		t.Error("the backend took a body cut at the limit for a whole one")
	}
}

func TestAnExpectationIsAnsweredOnce(t *testing.T) {
	c := startProxy(t, startHandler(t, echo)).dial()
	c.ask(postHead("Content-Length: 4", "Expect: 100-continue")).expect(100, "")
	c.ask("data").expect(200, "data")
}

func TestAnUploadThatBreaksOffDoesNotLookWholeToTheBackend(t *testing.T) {
	closeWrite := func(c client) { _ = c.Conn.(*net.TCPConn).CloseWrite() }
	for name, tc := range map[string]struct {
		start    string
		breakOff func(client)
	}{
		"short of its length": {postHead("Content-Length: 100000") + strings.Repeat("x", 50_000), closeWrite},
		"with no last chunk":  {postHead(inChunks) + chunk("data"), closeWrite},
		"with a bad chunk":    {postHead(inChunks) + chunk("data"), func(c client) { c.send("zz\r\n") }},
	} {
		t.Run(name, func(t *testing.T) {
			url, began, ended := startBodyWatcher(t)
			f := startProxy(t, url, neverBuffer)
			c := f.dial().ask(tc.start)
			receive(t, began)
			tc.breakOff(c)
			if receive(t, ended) == nil {
				t.Error("the body looked whole")
			}
			if status := c.reply().StatusCode; status/100 != 4 || f.metric("failed_total") > 0 {
				t.Errorf("status %d; %d failures put down to the backend", status, f.metric("failed_total"))
			}
		})
	}
}

func TestABackendMayAnswerBeforeTheUploadEnds(t *testing.T) {
	refusal := message("HTTP/1.1 403 Forbidden", "Content-Length: 2") + "no"
	t.Run("while the client pauses", func(t *testing.T) {
		b := startScript(t, func(p *peer) { p.head(); p.send(refusal); p.awaitClose() })
		f := startProxy(t, b.url, neverBuffer)
		if !f.dial().ask(postHead("Content-Length: 1000000")+strings.Repeat("x", 20_000)).expect(403, "no").Close {
			t.Error("the client was not told to stop")
		}
		f.awaitMetric(1, `reason="not_reusable"`)
	})
	t.Run("and then read no more", func(t *testing.T) {
		answered := make(chan struct{})
		defer close(answered)
		b := startScript(t, func(p *peer) { p.head(); p.send(refusal); <-answered })
		c := startProxy(t, b.url).dial()
		go c.send(post(strings.Repeat("x", 32<<20)))
		c.expect(403, "no")
	})
	t.Run("and then reset the connection", func(t *testing.T) {
		b := startScript(t, func(p *peer) { p.head(); p.send(refusal) })
		c := startProxy(t, b.url).dial()
		go c.send(post(strings.Repeat("x", 32<<20)))
		c.expect(403, "no")
	})
}

func TestBothBodiesStreamAtOnce(t *testing.T) {
	t.Parallel()
	c := startProxy(t, startHandler(t, echo)).dial()
	body := c.ask(postHead(inChunks) + chunk("one")).reply().Body
	expectText(t, body, "one")
	c.send(chunk("two"))
	expectText(t, body, "two")
	c.send(lastChunk)
	if rest, err := io.ReadAll(body); err != nil || len(rest) > 0 {
		t.Fatalf("the reply ended with %q, %v", rest, err)
	}
	c.ask(post("next")).expect(200, "next")
}

func TestAGETBodyThatTheBackendIgnoresIsNotAnsweredToTheNextClient(t *testing.T) {
	for _, method := range []string{"GET", "HEAD"} {
		// Like Python's http.server, it reads no body that it does not expect. Its
		// answer to the hidden request is slow: it comes once there is another.
		b := startScript(t, func(p *peer) {
			for head := p.head(); head != ""; head = p.head() {
				if strings.HasPrefix(head, "GET /hidden") {
					_, _ = p.r.Peek(1)
				}
				p.send(ok("", "X-Target: "+strings.Fields(head)[1]))
			}
		})
		f, hidden := startProxy(t, b.url), get("/hidden")
		f.dial().ask(message(method+" / HTTP/1.1", "Host: site.test", fmt.Sprint("Content-Length: ", len(hidden)))+hidden).expect(200, "")
		if got := f.dial().ask(get("/next")).expect(200, "").Header.Get("X-Target"); got != "/next" {
			t.Errorf("after a %s, the next client got the reply to %s", method, got)
		}
	}
}
