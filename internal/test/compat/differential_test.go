package compat

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

// optionSets are the configurations under which the servers are compared.
var optionSets = map[string]func(*fasthttp.Server){
	"defaults":  func(*fasthttp.Server) {},
	"streaming": func(s *fasthttp.Server) { s.StreamRequestBody = true },
	"streaming past the limit": func(s *fasthttp.Server) {
		s.StreamRequestBody, s.MaxRequestBodySize, s.ReduceMemoryUsage = true, 1000, true
	},
	"bare heads": func(s *fasthttp.Server) {
		s.NoDefaultServerHeader, s.NoDefaultDate, s.NoDefaultContentType = true, true, true
		s.DisableHeaderNamesNormalizing, s.DisablePreParseMultipartForm = true, true
	},
	"tuned": func(s *fasthttp.Server) {
		s.Name, s.MaxRequestsPerConn, s.FormValueFunc = "tuned", 4, fasthttp.NetHttpFormValueFunc
		s.ReadTimeout, s.WriteTimeout, s.IdleTimeout = patience, patience, patience
		s.ReadBufferSize, s.WriteBufferSize, s.ReduceMemoryUsage, s.LazyRequestTime = 16<<10, 512, true, true
	},
	"hooks": func(s *fasthttp.Server) {
		s.HeaderReceived = func(h *fasthttp.RequestHeader) fasthttp.RequestConfig {
			h.Set("X-Hooked", "yes")
			return fasthttp.RequestConfig{ReadTimeout: patience, WriteTimeout: patience}
		}
		s.ContinueHandler = func(h *fasthttp.RequestHeader) bool { return h.ContentLength()%2 == 0 }
		s.ErrorHandler = func(ctx *fasthttp.RequestCtx, _ error) { ctx.SetStatusCode(fasthttp.StatusTeapot) }
	},
	"no keep-alive": func(s *fasthttp.Server) { s.DisableKeepalive = true },
}

// A conversation is what a client sends on one connection. A request that closes
// is added to it, so that a server which has lost its place shows it.
type conversation struct {
	requests  []string
	pipelined bool  // or else each request waits for the last one's reply
	cuts      []int // the sizes of the first writes
}

// A pair is both servers with the same handler and configuration.
type pair struct{ fasthttp, engine site }

// onEveryPair runs test under every option set on both of the engine's transports, and
// under two of them on the other listeners. It keeps the cores busy, so it does not
// overlap the tests of timeouts.
func onEveryPair(t *testing.T, test func(*testing.T, pair)) {
	app := newApp(t)
	for name, configure := range optionSets {
		transports := cleartext
		if name == "defaults" || name == "streaming" {
			transports = allTransports
		}
		for _, tr := range transports {
			t.Run(name+"/"+string(tr), func(t *testing.T) {
				t.Parallel()
				start := func(onEngine bool) site {
					s := &fasthttp.Server{Handler: app}
					configure(s)
					return *rig{t, onEngine, tr}.serve(s)
				}
				test(t, pair{start(false), start(true)})
			})
		}
	}
}

var date = regexp.MustCompile(`\r\nDate: \w{3}, \d\d \w{3} \d{4} \d\d:\d\d:\d\d GMT\r\n`)

func maskDates(s string) string { return date.ReplaceAllString(s, "\r\nDate: *\r\n") }

// talking bounds the conversations in progress, so that none waits out its deadline
// behind a thousand others on a slow machine.
var talking = make(chan struct{}, 48)

// compare holds the conversations side by side, each in a subtest.
func (p pair) compare(t *testing.T, talks map[string]conversation) {
	var wg sync.WaitGroup
	for name, talk := range talks {
		talking <- struct{}{}
		wg.Go(func() {
			defer func() { <-talking }()
			t.Run(name, func(t *testing.T) { p.compareOne(t, talk) })
		})
	}
	wg.Wait()
}

func (p pair) compareOne(t *testing.T, talk conversation) {
	p.fasthttp.rig.T, p.engine.rig.T = t, t
	want, got := p.fasthttp.transcript(talk), p.engine.transcript(talk)
	if want == "" {
		t.Error("fasthttp said nothing, so there is nothing to compare")
	}
	if got == want {
		return
	}
	at := 0
	for at < min(len(got), len(want)) && got[at] == want[at] {
		at++
	}
	from := max(at-200, 0)
	t.Errorf("the replies differ at byte %d\nsent     %.250q (pipelined: %t)\nboth     %q\nfasthttp %.300q\nengine   %.300q",
		at, talk.requests, talk.pipelined, want[from:at], want[at:], got[at:])
}

// transcript returns every byte that the server sends, with the dates masked.
func (s *site) transcript(talk conversation) string {
	c := s.dial()
	defer c.Close()
	var all bytes.Buffer
	c.in = bufio.NewReader(io.TeeReader(c.Conn, &all))

	requests := append(slices.Clone(talk.requests), get("/last", closing))
	requests = requests[:slices.IndexFunc(requests, asksToClose)+1] // nothing may follow that
	queue := make(chan string, len(requests))
	go func() { // apart, for the server may reply before it has read everything
		cuts := talk.cuts
		for data := range queue {
			for ; len(cuts) > 0 && cuts[0] < len(data); cuts = cuts[1:] {
				_, _ = io.WriteString(c, data[:cuts[0]])
				data = data[cuts[0]:]
				time.Sleep(50 * time.Microsecond) // or the kernel would join the pieces
			}
			_, _ = io.WriteString(c, data) // fails if the server has ended the conversation
		}
	}()
	for len(requests) > 1 && !talk.pipelined {
		request := requests[0]
		requests = requests[1:]
		if queue <- request; !c.skipReply(request) {
			break
		}
	}
	queue <- strings.Join(requests, "")
	close(queue)
	c.rest()
	return maskDates(all.String())
}

func asksToClose(request string) bool {
	parsed, err := http.ReadRequest(bufio.NewReader(strings.NewReader(request)))
	return err == nil && parsed.Close
}

// skipReply reads the reply to request, and reports whether HTTP goes on after it.
func (c *client) skipReply(request string) bool {
	if strings.Contains(request, " /silent?") {
		return false
	}
	method, _, _ := strings.Cut(strings.TrimLeft(request, "\r\n"), " ")
	for {
		resp, err := http.ReadResponse(c.in, &http.Request{Method: method})
		if err != nil || resp.Close || resp.StatusCode == http.StatusSwitchingProtocols {
			return false
		}
		if _, err := io.Copy(io.Discard, resp.Body); err != nil || resp.StatusCode >= http.StatusOK {
			return err == nil
		}
	}
}

func TestWrittenConversationsGetTheSameBytes(t *testing.T) {
	talks := map[string]conversation{}
	for name, requests := range written {
		talks[name] = conversation{requests: requests}
		talks[name+", pipelined"] = conversation{requests: requests, pipelined: true}
	}
	onEveryPair(t, func(t *testing.T, p pair) { p.compare(t, talks) })
}

func TestARequestCutShortAnywhereGetsTheSameBytes(t *testing.T) {
	for _, tr := range cleartext {
		theirs, ours := rig{t, false, tr}.handle(dump), rig{t, true, tr}.handle(dump)
		for _, request := range []string{"\r\n" + post("/", "body"), head("POST", "/", chunked) + "4;x\r\nbody\r\n0\r\nA: b\r\n\r\n"} {
			for n := range len(request) + 1 {
				if strings.HasPrefix(request[n:], "4;x") || strings.HasPrefix(request[n:], "0\r\n") {
					continue // between chunks, where the two are meant to differ
				}
				replies := func(s *site) string {
					c := s.dial()
					defer c.Close()
					return maskDates(c.send(request[:n]).halfClose().rest())
				}
				equal(ours.rig, fmt.Sprintf("%s: %q", tr, request[:n]), replies(ours), replies(theirs))
			}
		}
	}
}

func http10(request string) string {
	return strings.Replace(request, " HTTP/1.1\r\n", " HTTP/1.0\r\n", 1)
}

var written = map[string][]string{
	"targets": {
		get("/a/../b//c%20d?x=1&y=%zz#f"), get("http://other.example:8080/p?q"), head("OPTIONS", "*"), get("//double/slash"),
	},
	"plain targets":   {get("/a.b/c"), get("/a?"), get("/a?b?c=//."), get("/a/."), get("/a+b;c"), get("/a\\b"), get("/caf\xc3\xa9")},
	"hosts":           {"GET /a HTTP/1.1\r\nHost: UPPER:80\r\n\r\n", "GET /a HTTP/1.1\r\nhost: UPPER:80\r\n\r\n", "GET /a HTTP/1.1\r\nHost: [::1]\r\n\r\n"},
	"many fields":     {get("/", slices.Repeat([]string{"a-b_c: 1"}, 200)...)},
	"repeated fields": {get("/", "User-Agent: 1", "User-Agent:", "Content-Type: t", "Content-Type: t", "Connection: keep-alive", "Connection: Close")},
	"CONNECT":         {head("CONNECT", "example.com:443")},
	"blank lines":     {"\r\n\r\n" + get("/"), "\r\n" + get("/")},
	"odd fields":      {get("/", "lower-case:x", "Empty:", "Padded: \t v \t", "Twice: 1", "twice: 2", "Text: caf\xc3\xa9", "Cookie: a=1; b", "Cookie: c=3")},
	"no length":       {head("POST", "/"), head("DELETE", "/"), post("/", ""), get("/", length(0))},
	"padded length":   {head("POST", "/", "content-length:  003 ") + "abc"},
	"GET with body":   {get("/", length(3)) + "abc", head("HEAD", "/", length(3)) + "abc"},
	"chunks":          {head("POST", "/", "transfer-encoding: Chunked") + "00A;x=\"y\"\r\n0123456789\r\n1\r\n\n\r\n0\r\n\r\n"},
	"no chunks":       {head("POST", "/", chunked) + "0\r\n\r\n", head("POST", "/", chunked) + "0\r\nX-T: 1\r\n\r\n"},
	"trailers":        {head("POST", "/", chunked, "Trailer: X-T") + "1\r\na\r\n0\r\nX-T: 1\r\nx-unannounced: 2\r\n\r\n"},
	"expectations":    {post("/", "ab", expect), post("/", "", expect), get("/", expect), post("/", "ab", "Expect: other")},
	"refused expect":  {post("/", "abc", "expect: 100-Continue")},
	"forms": {
		post("/?a=query", "a=body&b=2", "Content-Type: application/x-www-form-urlencoded"),
		post("/", form("small"), formType), post("/", form(text(50_000))+"epilogue", formType),
		post("/", form("x"), formType, "Content-Encoding: unknown"),
	},
	"unread bodies": {post("/empty", text(20_000)), head("POST", "/empty", chunked) + "3\r\nabc\r\n0\r\n\r\n", post("/empty", text(300_000))},
	"HTTP/1.0":      {"GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n", http10(post("/", "ab", expect, "Connection: keep-alive")), "GET / HTTP/1.0\r\n\r\n"},
	"close in list": {get("/", "Connection: TE, close")},
	"no bodies":     {get("/status?n=204"), get("/status?n=304"), get("/bare?n=205"), get("/same")},
	"HEAD":          {head("HEAD", "/declared?n=9"), head("HEAD", "/stream?n=9"), head("HEAD", "/trailer?n=9"), head("HEAD", "/rewrite")},
	"resets":        {get("/error?n=5"), get("/reset"), head("HEAD", "/reset"), get("/timeout")},
	"ranges": {
		get("/files/large.txt"), get("/files/large.txt", "Range: bytes=70000-170000"),
		get("/files/small.txt", "Range: bytes=-5"), get("/files/small.txt", "Range: bytes=900-"),
	},
	"broken stream":    {get("/broken?n=10000")},
	"early hints":      {get("/hints"), http10(get("/hints"))},
	"hijack":           {get("/"), get("/hijack?n=5", "Connection: Upgrade", "Upgrade: echo") + "early"},
	"silent hijack":    {get("/"), get("/silent?n=5", closing) + "early"},
	"cancelled hijack": {get("/hijack?n=5", closing) + "early"},

	// Requests that both refuse, in the same words.
	"no host":          {get("/"), "GET / HTTP/1.1\r\n\r\n"},
	"two hosts":        {get("/", "Host: other")},
	"user in host":     {"GET / HTTP/1.1\r\nHost: u@h\r\n\r\n"},
	"user in target":   {get("http://u@h/")},
	"bad host":         {"GET / HTTP/1.1\r\nHost: a b\r\n\r\n"},
	"bad request line": {"GET /\r\n\r\n"},
	"bad method":       {head("G@T", "/")},
	"space in target":  {get("/a b")},
	"space in name":    {get("/", "Name : v")},
	"DEL in target":    {get("/a"), get("/a\x7f")},
	"two types":        {get("/", "Content-Type: a", "Content-Type: b")},
	"NUL in value":     {get("/", "Name: \x00")},
	"two lengths":      {post("/", "a", length(1))},
	"signed length":    {head("POST", "/", "Content-Length: +1") + "a"},
	"chunks in 1.0":    {http10(head("POST", "/", chunked)) + "0\r\n\r\n"},
	"bad chunk":        {head("POST", "/empty", chunked) + "zz\r\n"},
	"bad trailer":      {head("POST", "/read", chunked) + "0\r\nContent-Length: 1\r\n\r\n"},
	"bad form":         {post("/empty", "not a form", formType)},
}
