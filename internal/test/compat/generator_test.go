package compat

import (
	"flag"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// conversations is how many are generated for each option set and transport.
const conversations = 30

var seed = flag.Uint64("seed", 1, "the seed of the generated conversations")

func TestGeneratedConversationsGetTheSameBytes(t *testing.T) {
	onEveryPair(t, func(t *testing.T, p pair) {
		g := generator{rand.New(rand.NewPCG(*seed, uint64(crc32.ChecksumIEEE([]byte(t.Name())))))}
		talks := map[string]conversation{}
		for i := range conversations {
			talks[fmt.Sprintf("seed %d, number %d", *seed, i)] = g.conversation()
		}
		p.compare(t, talks)
	})
}

// A generator makes valid conversations, free of the deliberate differences.
type generator struct{ *rand.Rand }

func (g generator) oneIn(n int) bool { return g.IntN(n) == 0 }

func (g generator) pick(from ...string) string { return from[g.IntN(len(from))] }

// size favours small sizes, and those near a buffer's.
func (g generator) size() int {
	if g.oneIn(5) {
		return 4096<<g.IntN(5) + g.IntN(5) - 2
	}
	return g.IntN(1 << g.IntN(13))
}

func (g generator) conversation() conversation {
	talk := conversation{pipelined: g.oneIn(2)}
	for i := range 1 + g.IntN(6) {
		// In fasthttp, early hints overtake the replies that it has yet to flush.
		talk.requests = append(talk.requests, g.request(i == 0 || !talk.pipelined))
	}
	if g.oneIn(6) {
		n := 1 + g.IntN(3000)
		talk.requests = append(talk.requests, kit.Get(fmt.Sprintf("/%s?n=%d", g.pick("hijack", "silent"), n))+text(n))
	}
	for range g.IntN(8) {
		talk.cuts = append(talk.cuts, 1+g.IntN(1<<g.IntN(12)))
	}
	return talk
}

func (g generator) request(mayHint bool) string {
	old := g.oneIn(6)
	method := g.pick("GET", "GET", "HEAD", "POST", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND")
	fields, body := g.fields(), ""
	if strings.HasPrefix(method, "P") != g.oneIn(8) {
		var framing []string
		framing, body = g.body(!old)
		fields = append(fields, framing...)
	}
	switch {
	case g.oneIn(20):
		fields = append(fields, kit.Closing)
	case old != g.oneIn(10):
		fields = append(fields, "Connection: keep-alive")
	}
	g.Shuffle(len(fields), func(i, j int) { fields[i], fields[j] = fields[j], fields[i] })
	request := kit.Head(method, g.target(!old, mayHint), fields...) + body
	if old {
		return http10(request)
	}
	return request
}

func (g generator) target(mayChunk, mayHint bool) string {
	var kind string
	switch n := g.IntN(20); {
	case n < 7:
		return g.pick("", "", "http://absolute.example") + g.pick("/", "/plain.txt", "/a/./b/../c", "/%41%2f", "/intime") + g.pick("", "?a=1&a=2", "?b=+%26")
	case n < 9:
		return "/files/" + g.pick("small.txt", "large.txt", "absent.txt")
	case n < 11:
		return "/" + g.pick("status", "bare") + "?n=" + g.pick("200", "201", "204", "205", "304", "404", "500", "599")
	case n < 14 && mayChunk:
		kind = g.pick("stream", "writer", "streamtrailer")
	case n == 14 && mayHint:
		kind = "hints"
	default:
		kind = g.pick("empty", "bytes", "bytes", "raw", "error", "missing", "same", "redirect", "declared", "skipped", "close",
			"fields", "rewrite", "reset", "sized", "limited", "trailer", "compress", "compress", "timeout", "deadline")
	}
	return fmt.Sprintf("/%s?n=%d", kind, g.size())
}

func (g generator) fields() (fields []string) {
	for _, field := range []string{
		"User-Agent: generator/1",
		"Accept-Encoding: " + g.pick("gzip", "deflate", "br", "identity", "gzip, br"),
		"Cookie: " + g.pick("a=1", "a=1; b=\"2\"; c", "=x"),
		"cookie: second=line",
		"Range: bytes=" + g.pick("0-0", "10-", "-100", "500-150000", "999999-"),
		"x-mIxed-case:" + g.pick("", " ", "\t") + text(g.IntN(1500)) + g.pick("", " "),
		"X-Twice: 1", "X-Twice: 2",
	} {
		if g.oneIn(3) {
			fields = append(fields, field)
		}
	}
	return fields
}

// body returns a body as it goes on the wire, and the fields that describe it.
func (g generator) body(mayChunk bool) (fields []string, wire string) {
	content := text(g.size())
	switch g.IntN(4) {
	case 0:
		fields, content = append(fields, formType), form(content)
	case 1:
		fields, content = append(fields, "Content-Type: application/x-www-form-urlencoded"), "a="+content
	}
	if g.oneIn(5) {
		fields = append(fields, kit.Expect)
	}
	if !mayChunk || g.oneIn(2) {
		return append(fields, kit.Length(len(content))), content
	}

	var b strings.Builder
	for content != "" {
		n := min(1+g.size(), len(content))
		fmt.Fprintf(&b, g.pick("%x", "%X", "%06x")+"%s\r\n%s\r\n", n, g.pick("", "", ";name", ";name=\"a value\""), content[:n])
		content = content[n:]
	}
	trailer := g.pick("", "", "X-Sum: 1\r\n", "x-sum: 1\r\nX-More: 2\r\n")
	if trailer != "" && g.oneIn(2) {
		fields = append(fields, "Trailer: X-Sum")
	}
	return append(fields, kit.Chunked), b.String() + "0\r\n" + trailer + "\r\n"
}
