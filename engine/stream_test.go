package engine_test

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/engine"
)

func noise(size int64) io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }

func digest(r io.Reader) string {
	sum := sha256.New()
	n, err := io.Copy(sum, r)
	return fmt.Sprintf("%d %x %v", n, sum.Sum(nil), err)
}

// counted reports how much has been read from it.
type counted struct {
	io.Reader
	n atomic.Int64
}

func (c *counted) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.n.Add(int64(n))
	return n, err
}

// awaitStall waits until the source has stopped being read, short of its end.
func (c *counted) awaitStall(t *testing.T, size int64) {
	t.Helper()
	for before := int64(-1); before <= 0 || c.n.Load() != before; time.Sleep(100 * time.Millisecond) {
		before = c.n.Load()
	}
	if c.n.Load() == size {
		t.Fatal("all of it was buffered somewhere")
	}
}

// large is more than loopback's kernel buffers can hold.
const large = 48 << 20

func TestASlowHandlerSlowsItsUpload(t *testing.T) {
	on(t, func(t *testing.T, tr transport) {
		resume := make(chan struct{})
		c := tr.serveWith(t, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			<-resume
			ctx.WriteString(digest(ctx.RequestBodyStream()))
		}}).dial().send(post("/", large))
		source := &counted{Reader: noise(large)}
		go func() { _, _ = io.Copy(c, source) }()
		source.awaitStall(t, large)
		close(resume)
		c.expect(200, digest(noise(large)))
		c.send(postChunked("/")+"1\r\na\r\n1\r\nb\r\n0\r\n\r\n").expect(200, digest(strings.NewReader("ab")))
	}, polled, wrappedTLS)
}

func TestASlowClientSlowsItsDownload(t *testing.T) {
	on(t, func(t *testing.T, tr transport) {
		source := &counted{Reader: noise(large)}
		c := tr.serve(t, func(ctx *fasthttp.RequestCtx) { ctx.SetBodyStream(source, large) }).dial().send(get("/"))
		source.awaitStall(t, large)
		if got := digest(c.head(http.MethodGet).Body); got != digest(noise(large)) {
			t.Errorf("got %s", got)
		}
	}, polled, wrappedTLS)
}

func TestFilesAreServedWholeAndInRanges(t *testing.T) {
	root := t.TempDir()
	content, _ := io.ReadAll(noise(6 << 20))
	must(t, os.WriteFile(filepath.Join(root, "f"), content, 0o600))
	everywhere(t, func(t *testing.T, tr transport) {
		c := tr.serve(t, (&fasthttp.FS{Root: root, AcceptByteRange: true, SkipCache: true}).NewRequestHandler()).dial()
		c.send(get("/f") + get("/f", "Range: bytes=100000-299999") + get("/f", "Range: bytes=-5"))
		c.expect(200, string(content))
		c.expect(206, string(content[100000:300000]))
		c.expect(206, string(content[len(content)-5:]))
	})
}

func TestAnUnreadBodyNeverDesynchronisesTheConnection(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		s := tr.serveWith(t, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			if body := ctx.RequestBodyStream(); body != nil {
				_, _ = body.Read(make([]byte, 3))
			}
			ctx.Write(ctx.Path())
		}})
		smuggled := strings.Repeat(get("/smuggled"), 2000)
		c := s.dial()
		c.send(post("/fixed", len(smuggled))+smuggled).expect(200, "/fixed")
		c.send(postChunked("/chunked")+fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(smuggled), smuggled)).expect(200, "/chunked")
		c.send(get("/next")).expect(200, "/next")
		c.send(post("/too-much", 1<<20)+smuggled).expectLast(200, "/too-much")
	})
}

func TestAReplyCanStreamFromItsOwnRequest(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		c := tr.serveWith(t, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			ctx.SetBodyStream(ctx.RequestBodyStream(), -1)
		}}).dial()
		body, got := c.send(postChunked("/")+"4\r\nping\r\n").head(http.MethodPost).Body, make([]byte, 4)
		_, err := io.ReadFull(body, got)
		must(t, err)
		c.send("4\r\npong\r\n0\r\n\r\n")
		if rest, err := io.ReadAll(body); string(got)+string(rest) != "pingpong" || err != nil {
			t.Errorf("got %s%s, %v", got, rest, err)
		}
	})
}

func TestALimitForOneRequestDoesNotStick(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		const timeout = 100 * time.Millisecond
		c := tr.serveWith(t, &fasthttp.Server{
			MaxRequestBodySize: 5,
			HeaderReceived: func(h *fasthttp.RequestHeader) (config fasthttp.RequestConfig) {
				if string(h.RequestURI()) == "/special" {
					config = fasthttp.RequestConfig{MaxRequestBodySize: 10, ReadTimeout: timeout, WriteTimeout: patience}
				}
				return config
			},
			Handler: func(ctx *fasthttp.RequestCtx) {
				echo(ctx)
				_ = ctx.SetReadDeadline(time.Now().Add(timeout))
			},
		}).dial()
		c.send(post("/special", 10) + "0123456789").expect(200)
		c.send(post("/", 5) + "01").expectSilence(3 * timeout)
		c.send("234").expect(200, "/01234")
		c.send(post("/", 6)).expectLast(413)
	})
}

// events streams until a flush fails, and then counts itself.
func events(every time.Duration, size int, failed *atomic.Int64) fasthttp.RequestHandler {
	return func(ctx *fasthttp.RequestCtx) {
		ctx.SetBodyStreamWriter(func(w *bufio.Writer) {
			for event := bytes.Repeat([]byte("x"), size); ; time.Sleep(every) {
				if _, _ = w.Write(event); w.Flush() != nil {
					failed.Add(1)
					return
				}
			}
		})
	}
}

func TestTheWriteTimeoutEndsOnlyAClientThatStopsReading(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		var failed atomic.Int64
		s := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			if string(ctx.Path()) == "/flood" {
				events(0, 64<<10, &failed)(ctx)
			} else {
				events(300*time.Millisecond, 1, &failed)(ctx)
			}
		}, engine.WithWriteTimeout(time.Second))
		s.dial().send(get("/flood"))
		steady := s.dial().send(get("/steady"))
		body := steady.head(http.MethodGet).Body
		s.awaitClosed("write_timeout", 1)
		_, err := io.ReadFull(body, make([]byte, 7))
		must(t, err)
		steady.Close()
		eventually(t, "both writers have ended", func() bool { return failed.Load() == 2 })
	})
}

func TestStreamsHoldNoRequestPlaceAndEndWhenTheirClientsLeave(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		var failed atomic.Int64
		s := tr.serve(t, events(100*time.Millisecond, 1, &failed), engine.WithAdmission(newGate(t, admission.Config{MaxRequests: 1})))
		var clients []*client
		for range 100 {
			c := s.dial().send(get("/"))
			if status := c.head(http.MethodGet).StatusCode; status != 200 {
				t.Fatalf("status %d", status)
			}
			clients = append(clients, c)
		}
		s.awaitMetric("http_idle_connections", 0)
		for _, c := range clients {
			c.tcp.Close()
		}
		eventually(t, "every flush has failed", func() bool { return failed.Load() == 100 })
		s.awaitMetric("http_open_connections", 0)
	})
}

func TestTheHeadAndEachFlushReachTheWireAtOnce(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		chunks := make(chan string)
		defer close(chunks)
		body := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			ctx.Response.ImmediateHeaderFlush = true
			ctx.SetBodyStreamWriter(func(w *bufio.Writer) {
				for chunk := range chunks {
					_, _ = w.WriteString(chunk)
					_ = w.Flush()
				}
			})
		}).dial().send(get("/")).head(http.MethodGet).Body
		for _, want := range []string{"one", "two"} {
			chunks <- want
			got := make([]byte, 3)
			if _, err := io.ReadFull(body, got); err != nil || string(got) != want {
				t.Fatalf("got %q, %v", got, err)
			}
		}
	})
}

type failing struct{}

func (failing) Read([]byte) (int, error) { return 0, errors.New("the source broke") }

func TestAReplyWhoseSourceFailsNeverLooksComplete(t *testing.T) {
	s := polled.serve(t, func(ctx *fasthttp.RequestCtx) {
		ctx.SetBodyStream(io.MultiReader(strings.NewReader("part"), failing{}), -1)
	})
	for _, request := range []string{get("/"), "GET / HTTP/1.0\r\n\r\n"} {
		reply, err := http.ReadResponse(s.dial().send(request).in, nil)
		if err == nil {
			_, err = io.ReadAll(reply.Body)
		}
		if err == nil || isTimeout(err) {
			t.Errorf("%q: %v", request, err)
		}
	}
}

func TestAnUpgradeKeepsItsFirstFrameAndCannotBeUsedAfterClose(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		kept := make(chan net.Conn, 1)
		s := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			if echo(ctx); string(ctx.Path()) != "/upgrade" {
				return
			}
			ctx.SetStatusCode(fasthttp.StatusSwitchingProtocols)
			ctx.Hijack(func(c net.Conn) {
				_, _ = io.CopyN(c, c, 11)
				c.Close()
				kept <- c
			})
		}, engine.WithMaxConnections(1))
		c := s.dial()
		c.send(get("/upgrade", "Connection: Upgrade", "Upgrade: echo") + "first").expect(101)
		if got, err := io.ReadAll(c.send("second").in); string(got) != "firstsecond" || err != nil {
			t.Errorf("got %q, %v", got, err)
		}
		c.Close()

		stale, next := receive(t, kept), s.dial()
		next.send(get("/next")).expect(200, "/next")
		if _, err := stale.Write([]byte("stray")); !errors.Is(err, net.ErrClosed) {
			t.Errorf("Write after Close: %v", err)
		}
		if _, err := stale.Read(make([]byte, 1)); !errors.Is(err, net.ErrClosed) {
			t.Errorf("Read after Close: %v", err)
		}
		next.send(get("/clean")).expect(200, "/clean")
	})
}

func TestAHandlerThatTimedOutCannotTouchTheNextReply(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		late, wrote := make(chan struct{}), make(chan struct{})
		slow := fasthttp.TimeoutHandler(func(ctx *fasthttp.RequestCtx) {
			<-late
			ctx.WriteString("too late")
			close(wrote)
		}, 10*time.Millisecond, "timed out")
		c := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			if string(ctx.Path()) == "/slow" {
				slow(ctx)
				return
			}
			close(late)
			<-wrote
			echo(ctx)
		}).dial()
		c.send(get("/slow")).expect(408, "timed out")
		c.send(get("/next")).expect(200, "/next")
	})
}

func TestEarlyHintsDoNotOvertakeAnEarlierReply(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		c := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			if echo(ctx); string(ctx.Path()) == "/hinted" {
				ctx.Response.Header.Add("Link", "</a.css>")
				_ = ctx.EarlyHints()
			}
		}).dial()
		c.send(get("/first")+get("/hinted")).expect(200, "/first")
		c.expect(103)
		c.expect(200, "/hinted")
	})
}

func TestADisconnectCancelsThatRequestOnlyAndAHalfCloseIsStillAnswered(t *testing.T) {
	everywhere(t, func(t *testing.T, tr transport) {
		entered, cancelled, finish := make(chan struct{}), make(chan string, 3), make(chan struct{})
		s := tr.serve(t, func(ctx *fasthttp.RequestCtx) {
			entered <- struct{}{}
			select {
			case <-ctx.Done():
				cancelled <- string(ctx.Path())
			case <-finish:
			}
			fmt.Fprint(ctx, ctx.Err())
		}, engine.WithCancelOnDisconnect())
		start := func(path string) *client {
			defer receive(t, entered)
			return s.dial().send(get(path))
		}
		stays, leaves, halfCloses := start("/stays"), start("/leaves"), start("/half")
		leaves.tcp.Close()
		if got := receive(t, cancelled); got != "/leaves" {
			t.Errorf("%s was cancelled", got)
		}
		halfCloses.closeWrite()
		halfCloses.expect(200, "context canceled")
		close(finish)
		stays.expect(200, "<nil>")
		for range 5 { // no later request inherits a cancellation
			start("/later").expect(200, "<nil>")
		}
	})
}
