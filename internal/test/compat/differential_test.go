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

	"github.com/fastserve/fastserve/internal/test/kit"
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
		s.ReadTimeout, s.WriteTimeout, s.IdleTimeout = kit.Patience, kit.Patience, kit.Patience
		s.ReadBufferSize, s.WriteBufferSize, s.ReduceMemoryUsage, s.LazyRequestTime = 16<<10, 512, true, true
	},
	"hooks": func(s *fasthttp.Server) {
		s.HeaderReceived = func(h *fasthttp.RequestHeader) fasthttp.RequestConfig {
			h.Set("X-Hooked", "yes")
			return fasthttp.RequestConfig{ReadTimeout: kit.Patience, WriteTimeout: kit.Patience}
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

// onEveryPair runs test under every option set on a polled listener, and under two
// of them on the other listeners. It keeps the cores busy, so it does not
// overlap the tests of timeouts.
func onEveryPair(t *testing.T, test func(*testing.T, pair)) {
	app := newApp(t)
	for name, configure := range optionSets {
		transports := []transport{tcp}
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
	c.In = bufio.NewReader(io.TeeReader(c.Conn, &all))

	requests := append(slices.Clone(talk.requests), kit.Get("/last", kit.Closing))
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
		if queue <- request; !skipReply(c, request) {
			break
		}
	}
	queue <- strings.Join(requests, "")
	close(queue)
	c.Rest()
	return maskDates(all.String())
}

func asksToClose(request string) bool {
	parsed, err := http.ReadRequest(bufio.NewReader(strings.NewReader(request)))
	return err == nil && parsed.Close
}

// skipReply reads the reply to request, and reports whether HTTP goes on after it.
func skipReply(c *kit.Client, request string) bool {
	if strings.Contains(request, " /silent?") {
		return false
	}
	method, _, _ := strings.Cut(strings.TrimLeft(request, "\r\n"), " ")
	for {
		resp, err := http.ReadResponse(c.In, &http.Request{Method: method})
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
		for _, request := range []string{"\r\n" + kit.Post("/", "body"), kit.Head("POST", "/", kit.Chunked) + "4;x\r\nbody\r\n0\r\nA: b\r\n\r\n"} {
			for n := range len(request) + 1 {
				if strings.HasPrefix(request[n:], "4;x") || strings.HasPrefix(request[n:], "0\r\n") {
					continue // between chunks, where the two are meant to differ
				}
				replies := func(s *site) string {
					c := s.dial()
					defer c.Close()
					return maskDates(c.Send(request[:n]).HalfClose().Rest())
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
		kit.Get("/a/../b//c%20d?x=1&y=%zz#f"), kit.Get("http://other.example:8080/p?q"), kit.Head("OPTIONS", "*"), kit.Get("//double/slash"),
	},
	"plain targets":   {kit.Get("/a.b/c"), kit.Get("/a?"), kit.Get("/a?b?c=//."), kit.Get("/a/."), kit.Get("/a+b;c"), kit.Get("/a\\b"), kit.Get("/caf\xc3\xa9")},
	"hosts":           {"GET /a HTTP/1.1\r\nHost: UPPER:80\r\n\r\n", "GET /a HTTP/1.1\r\nhost: UPPER:80\r\n\r\n", "GET /a HTTP/1.1\r\nHost: [::1]\r\n\r\n"},
	"many fields":     {kit.Get("/", slices.Repeat([]string{"a-b_c: 1"}, 200)...)},
	"repeated fields": {kit.Get("/", "User-Agent: 1", "User-Agent:", "Content-Type: t", "Content-Type: t", "Connection: keep-alive", "Connection: Close")},
	"CONNECT":         {kit.Head("CONNECT", "example.com:443")},
	"blank lines":     {"\r\n\r\n" + kit.Get("/"), "\r\n" + kit.Get("/")},
	"odd fields":      {kit.Get("/", "lower-case:x", "Empty:", "Padded: \t v \t", "Twice: 1", "twice: 2", "Text: caf\xc3\xa9", "Cookie: a=1; b", "Cookie: c=3")},
	"no length":       {kit.Head("POST", "/"), kit.Head("DELETE", "/"), kit.Post("/", ""), kit.Get("/", kit.Length(0))},
	"padded length":   {kit.Head("POST", "/", "content-length:  003 ") + "abc"},
	"GET with body":   {kit.Get("/", kit.Length(3)) + "abc", kit.Head("HEAD", "/", kit.Length(3)) + "abc"},
	"chunks":          {kit.Head("POST", "/", "transfer-encoding: Chunked") + "00A;x=\"y\"\r\n0123456789\r\n1\r\n\n\r\n0\r\n\r\n"},
	"no chunks":       {kit.Head("POST", "/", kit.Chunked) + "0\r\n\r\n", kit.Head("POST", "/", kit.Chunked) + "0\r\nX-T: 1\r\n\r\n"},
	"trailers":        {kit.Head("POST", "/", kit.Chunked, "Trailer: X-T") + "1\r\na\r\n0\r\nX-T: 1\r\nx-unannounced: 2\r\n\r\n"},
	"expectations":    {kit.Post("/", "ab", kit.Expect), kit.Post("/", "", kit.Expect), kit.Get("/", kit.Expect), kit.Post("/", "ab", "Expect: other")},
	"refused expect":  {kit.Post("/", "abc", "expect: 100-Continue")},
	"forms": {
		kit.Post("/?a=query", "a=body&b=2", "Content-Type: application/x-www-form-urlencoded"),
		kit.Post("/", form("small"), formType), kit.Post("/", form(text(50_000))+"epilogue", formType),
		kit.Post("/", form("x"), formType, "Content-Encoding: unknown"),
	},
	"unread bodies": {kit.Post("/empty", text(20_000)), kit.Head("POST", "/empty", kit.Chunked) + "3\r\nabc\r\n0\r\n\r\n", kit.Post("/empty", text(300_000))},
	"HTTP/1.0":      {"GET / HTTP/1.0\r\nConnection: Keep-Alive\r\n\r\n", http10(kit.Post("/", "ab", kit.Expect, "Connection: keep-alive")), "GET / HTTP/1.0\r\n\r\n"},
	"close in list": {kit.Get("/", "Connection: TE, close")},
	"no bodies":     {kit.Get("/status?n=204"), kit.Get("/status?n=304"), kit.Get("/bare?n=205"), kit.Get("/same")},
	"HEAD":          {kit.Head("HEAD", "/declared?n=9"), kit.Head("HEAD", "/stream?n=9"), kit.Head("HEAD", "/trailer?n=9"), kit.Head("HEAD", "/rewrite")},
	"resets":        {kit.Get("/error?n=5"), kit.Get("/reset"), kit.Head("HEAD", "/reset"), kit.Get("/timeout")},
	"ranges": {
		kit.Get("/files/large.txt"), kit.Get("/files/large.txt", "Range: bytes=70000-170000"),
		kit.Get("/files/small.txt", "Range: bytes=-5"), kit.Get("/files/small.txt", "Range: bytes=900-"),
	},
	"broken stream":    {kit.Get("/broken?n=10000")},
	"early hints":      {kit.Get("/hints"), http10(kit.Get("/hints"))},
	"hijack":           {kit.Get("/"), kit.Get("/hijack?n=5", "Connection: Upgrade", "Upgrade: echo") + "early"},
	"silent hijack":    {kit.Get("/"), kit.Get("/silent?n=5", kit.Closing) + "early"},
	"cancelled hijack": {kit.Get("/hijack?n=5", kit.Closing) + "early"},

	// Requests that both refuse, in the same words.
	"no host":          {kit.Get("/"), "GET / HTTP/1.1\r\n\r\n"},
	"two hosts":        {kit.Get("/", "Host: other")},
	"user in host":     {"GET / HTTP/1.1\r\nHost: u@h\r\n\r\n"},
	"user in target":   {kit.Get("http://u@h/")},
	"bad host":         {"GET / HTTP/1.1\r\nHost: a b\r\n\r\n"},
	"bad request line": {"GET /\r\n\r\n"},
	"bad method":       {kit.Head("G@T", "/")},
	"space in target":  {kit.Get("/a b")},
	"space in name":    {kit.Get("/", "Name : v")},
	"DEL in target":    {kit.Get("/a"), kit.Get("/a\x7f")},
	"two types":        {kit.Get("/", "Content-Type: a", "Content-Type: b")},
	"NUL in value":     {kit.Get("/", "Name: \x00")},
	"two lengths":      {kit.Post("/", "a", kit.Length(1))},
	"signed length":    {kit.Head("POST", "/", "Content-Length: +1") + "a"},
	"chunks in 1.0":    {http10(kit.Head("POST", "/", kit.Chunked)) + "0\r\n\r\n"},
	"bad chunk":        {kit.Head("POST", "/empty", kit.Chunked) + "zz\r\n"},
	"bad trailer":      {kit.Head("POST", "/read", kit.Chunked) + "0\r\nContent-Length: 1\r\n\r\n"},
	"bad form":         {kit.Post("/empty", "not a form", formType)},
}
