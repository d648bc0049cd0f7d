package proxy

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/fastserve/fastserve/internal/ascii"
)

func TestFieldNamesKeepTheirSpellingBothWays(t *testing.T) {
	fields := "SOAPAction: a\r\nSec-WebSocket-Key: b\r\nX-API-key: c\r\ncontent-type: d\r\nset-cookie: e\r\nSERVER: f\r\nuser-agent: g\r\n"
	for _, reply := range []string{
		"HTTP/1.1 200 OK\r\n" + fields + "content-length: 0\r\n\r\n",
		"HTTP/1.1 200 OK\r\n" + fields + "transfer-encoding: Chunked\r\n\r\n" + lastChunk,
		"HTTP/1.1 200 OK\r\n" + fields + "Content-Length: 100000\r\n\r\n" + noise[:100_000],
	} {
		b, heads := startAnswering(t, reply)
		// The server reads the second by another route than the first.
		for _, version := range []string{"HTTP/1.1", "HTTP/1.0"} {
			got := startProxy(t, b.url).dial().ask("GET / " + version + "\r\nhost: a\r\n" + fields + "\r\n").head()
			if sent := receive(t, heads); !strings.Contains(sent, fields) || !strings.Contains(got, fields) {
				t.Errorf("the backend got\n%s\nand the client\n%s", sent, got)
			}
			if n := strings.Count(strings.ToLower(got), "\r\ncontent-"); n != 2 {
				t.Errorf("the client got\n%s", got)
			}
		}
	}
}

func TestUnusualRepliesArePassedOn(t *testing.T) {
	long := strings.Repeat("x", 35_000)
	withChunks := func(fields ...string) string {
		return message(append([]string{"HTTP/1.1 200 OK", inChunks}, fields...)...) + chunk("hi") + "0\r\n"
	}
	onEachProtocol(t, func(t *testing.T, p protocol) {
		for name, tc := range map[string]struct {
			reply           string
			header, trailer http.Header
		}{
			"LF":             {reply: "HTTP/1.1 200 OK\nX-A: 1\nContent-Length: 2\n\nhi", header: http.Header{"X-A": {"1"}}},
			"LF in chunks":   {reply: "HTTP/1.1 200\nTransfer-Encoding: chunked\r\n\n2\nhi\n0\nX-A: 1\n\n", trailer: http.Header{"X-A": {"1"}}},
			"a long head":    {reply: ok("hi", "X-A: "+long), header: http.Header{"X-A": {long}}},
			"a long trailer": {reply: withChunks() + message("X-A: "+long[:3000]), trailer: http.Header{"X-A": {long[:3000]}}},
			"two codings":    {reply: ok("hi", "Content-Encoding: gzip", "Content-Encoding: br"), header: http.Header{"Content-Encoding": {"gzip", "br"}}},
			"a folded line":  {reply: ok("hi", "X-A: 1", "\t 2", "X-B : 3"), header: http.Header{"X-A": {"1 2"}, "X-B": {"3"}}},
			"equal lengths":  {reply: ok("hi", "Content-Length: 2")},
			"chunks win":     {reply: withChunks("Content-Length: 1") + "\r\n"},
			"forbidden trailers": {
				reply:   withChunks("Trailer: Set-Cookie, X-A") + message("Set-Cookie: a=1", "X-A: 1", "content-length: 9", "Upgrade: x"),
				trailer: http.Header{"X-A": {"1"}},
			},
			"a name in the head and the trailer": {
				reply:  withChunks("X-A: 1", "Trailer: X-A") + message("X-A: 2"),
				header: http.Header{"X-A": {"1"}}, trailer: http.Header{"X-A": {"2"}},
			},
		} {
			// Its end comes with its head, or only once the client has that.
			for _, held := range []int{0, 1} {
				headSeen := make(chan struct{})
				b := startScript(t, func(p *peer) {
					p.head()
					p.send(tc.reply[:len(tc.reply)-held])
					<-headSeen
					p.send(tc.reply[len(tc.reply)-held:])
				})
				resp := startProxy(t, b.url).newUser(p).open("/")
				close(headSeen)
				body, err := io.ReadAll(resp.Body)
				resp.Header.Del("Date")
				resp.Header.Del("Content-Length")
				if err != nil || string(body) != "hi" || fmt.Sprint(resp.Header, resp.Trailer) != fmt.Sprint(tc.header, tc.trailer) {
					t.Errorf("%s/%d: got %q (%v) with %.100v and %.100v", name, held, body, err, resp.Header, resp.Trailer)
				}
			}
		}
	})
}

func TestNoFieldValueOfAMalformedMessageIsLogged(t *testing.T) {
	const cookie = "Set-Cookie: id=secret"
	onEachProtocol(t, func(t *testing.T, p protocol) {
		for _, reply := range []string{
			ok("", cookie, "no colon secret"), ok("", cookie+"\x00"), ok("", cookie, "Content-Length: secret"),
			message("HTTP/1.1 secret", cookie), message(cookie), message("HTTP/1.1 200 OK", "Transfer-Encoding: secret"),
			message("HTTP/1.0 200 OK", inChunks, cookie) + chunk("hi") + lastChunk,
			message("HTTP/1.1 200 OK", inChunks) + "secret\r\n", message("HTTP/1.1 200 OK", inChunks) + "0\r\n" + message(cookie, "secret"),
		} {
			f := startProxy(t, startScript(t, func(p *peer) { p.head(); p.send(reply) }).url)
			f.newUser(p).get("/").expect(t, 502, "bad gateway")
			if f.awaitLog("backend request failed"); strings.Contains(f.log.String(), "secret") {
				t.Errorf("the log has %s", f.log)
			}
		}
	})
	const credentials = "Authorization: Bearer secret"
	for _, request := range []string{
		message("GET /a b HTTP/1.1", "Host: a", credentials), get("/", credentials, "Trailer: Authorization"),
		get("/", credentials+"\x00"), get("/", credentials, "Content-Length: secret"),
		message("GET / HTTP/1.1", "Host: [secret", credentials), message("GET / HTTP/1.1", "Host: a:secret"),
	} {
		f := startProxy(t, refusing(t))
		f.dial().ask(request).expect(400, "")
		if f.awaitLog("bad request"); strings.Contains(f.log.String(), "secret") {
			t.Errorf("the log has %s", f.log)
		}
	}
}

// Bytes that follow a reply may be the start of another, whose rest would go to the next client.
func TestAConnectionWithBytesAfterItsReplyIsNotUsedAgain(t *testing.T) {
	for _, reply := range []string{ok("first"), message("HTTP/1.1 200 OK", inChunks) + chunk("first") + lastChunk} {
		b := startScript(t, func(p *peer) {
			if strings.Contains(p.head(), "/next") {
				p.send(ok("clean"))
				return
			}
			p.send(reply + "stray")
			if p.head() != "" {
				p.send(ok("poison"))
			}
		})
		c := startProxy(t, b.url).dial()
		c.ask(get("/")).expect(200, "first")
		c.ask(get("/next")).expect(200, "clean")
	}
}

// parsed is all that the proxy would pass on of a reply.
type parsed struct {
	Status, Length int
	Fields         []string
	Body           string
	Failed         bool
}

func parse(t *testing.T, r io.Reader) parsed {
	var head replyHead
	var chunks chunkReader
	in := bufio.NewReaderSize(r, 128)
	if head.read(in, 500) != nil {
		return parsed{Failed: true}
	}
	p := parsed{Status: head.status, Length: head.length}
	if head.length == chunked {
		chunks.start(in, 500)
		body, err := io.ReadAll(&chunks)
		p.Body, p.Failed = string(body), err != nil
	}
	for _, f := range append(head.fields, chunks.lines.fields...) {
		if !ascii.IsToken(f.name) || strings.ContainsAny(string(f.value)+string(head.reason), "\x00\r\n") {
			t.Errorf("%q: %q could split the reply", f.name, f.value)
		}
		p.Fields = append(p.Fields, string(f.name), string(f.value))
	}
	return p
}

func FuzzAReplyParsesTheSameHoweverItArrives(f *testing.F) {
	f.Add(ok("hi", "A: 1", " 2", "\t3", "B:", " 4", "C D: 5"))
	f.Add("\r\nHTTP/1.1 200\nTransfer-Encoding: chunked\n\n2;a=b\nhi\r\n1 \r\n!\n0\nA: 1\n 2\n\n")
	f.Add(ok("", "A: 1\r2"))
	f.Add(ok(strings.Repeat("x", 64), "Usual: 1", " folded", "Un_usual: 2 ", "Usual: 3"))
	f.Add(ok("", strings.Repeat("Usual: too many of them\r\n", 20)+"A: 1"))
	f.Fuzz(func(t *testing.T, reply string) {
		whole, split := parse(t, strings.NewReader(reply)), parse(t, iotest.OneByteReader(strings.NewReader(reply)))
		if !reflect.DeepEqual(whole, split) {
			t.Errorf("whole: %+v\nsplit: %+v", whole, split)
		}
	})
}
