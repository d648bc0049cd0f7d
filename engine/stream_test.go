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
	"github.com/fastserve/fastserve/internal/test/kit"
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

// large is more than the kernel and the engine together should hold.
const large = 2 * kit.BeyondKernel

func TestASlowHandlerSlowsItsUpload(t *testing.T) {
	kit.Across(t, []kit.Transport{kit.Polled, kit.WrappedTLS}, func(t *testing.T, tr kit.Transport) {
		resume := make(chan struct{})
		c := tr.Start(t, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			<-resume
			ctx.WriteString(digest(ctx.RequestBodyStream()))
		}}).Dial().Send(kit.Declare("/", large))
		source := &counted{Reader: noise(large)}
		go func() { _, _ = io.Copy(c, source) }()
		source.awaitStall(t, large)
		close(resume)
		c.Want(200, digest(noise(large)))
		c.Send(kit.DeclareChunks("/")+"1\r\na\r\n1\r\nb\r\n0\r\n\r\n").Want(200, digest(strings.NewReader("ab")))
	})
}

func TestASlowClientSlowsItsDownload(t *testing.T) {
	kit.Across(t, []kit.Transport{kit.Polled, kit.WrappedTLS}, func(t *testing.T, tr kit.Transport) {
		source := &counted{Reader: noise(large)}
		c := tr.Handle(t, func(ctx *fasthttp.RequestCtx) { ctx.SetBodyStream(source, large) }).Dial().Send(kit.Get("/"))
		source.awaitStall(t, large)
		if got := digest(c.ReplyHead(http.MethodGet).Body); got != digest(noise(large)) {
			t.Errorf("got %s", got)
		}
	})
}

func TestFilesAreServedWholeAndInRanges(t *testing.T) {
	root := t.TempDir()
	content, _ := io.ReadAll(noise(4<<20 + 1000)) // more than one call of sendfile is given
	kit.Check(t, os.WriteFile(filepath.Join(root, "f"), content, 0o600))
	kit.Across(t, []kit.Transport{kit.Polled, kit.Adopted, kit.WrappedTLS}, func(t *testing.T, tr kit.Transport) {
		c := tr.Handle(t, (&fasthttp.FS{Root: root, AcceptByteRange: true, SkipCache: true}).NewRequestHandler()).Dial()
		c.Send(kit.Get("/f") + kit.Get("/f", "Range: bytes=100000-299999") + kit.Get("/f", "Range: bytes=-5"))
		c.Want(200, string(content))
		c.Want(206, string(content[100000:300000]))
		c.Want(206, string(content[len(content)-5:]))
	})
}

func TestAnUnreadBodyNeverDesynchronisesTheConnection(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := tr.Start(t, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			if body := ctx.RequestBodyStream(); body != nil {
				_, _ = body.Read(make([]byte, 3))
			}
			ctx.Write(ctx.Path())
		}})
		smuggled := strings.Repeat(kit.Get("/smuggled"), 2000)
		c := s.Dial()
		c.Send(kit.Declare("/fixed", len(smuggled))+smuggled).Want(200, "/fixed")
		c.Send(kit.DeclareChunks("/chunked")+fmt.Sprintf("%x\r\n%s\r\n0\r\n\r\n", len(smuggled), smuggled)).Want(200, "/chunked")
		c.Send(kit.Get("/next")).Want(200, "/next")
		c.Send(kit.Declare("/too-much", 1<<20)+smuggled).WantLast(200, "/too-much")
	})
}

func TestAReplyCanStreamFromItsOwnRequest(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := tr.Start(t, &fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			ctx.SetBodyStream(ctx.RequestBodyStream(), -1)
		}}).Dial()
		body, got := c.Send(kit.DeclareChunks("/")+"4\r\nping\r\n").ReplyHead(http.MethodPost).Body, make([]byte, 4)
		_, err := io.ReadFull(body, got)
		kit.Check(t, err)
		c.Send("4\r\npong\r\n0\r\n\r\n")
		if rest, err := io.ReadAll(body); string(got)+string(rest) != "pingpong" || err != nil {
			t.Errorf("got %s%s, %v", got, rest, err)
		}
	})
}

func TestALimitForOneRequestDoesNotStick(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		const timeout = 100 * time.Millisecond
		c := tr.Start(t, &fasthttp.Server{
			MaxRequestBodySize: 5,
			HeaderReceived: func(h *fasthttp.RequestHeader) (config fasthttp.RequestConfig) {
				if string(h.RequestURI()) == "/special" {
					config = fasthttp.RequestConfig{MaxRequestBodySize: 10, ReadTimeout: timeout, WriteTimeout: kit.Patience}
				}
				return config
			},
			Handler: func(ctx *fasthttp.RequestCtx) {
				echo(ctx)
				_ = ctx.SetReadDeadline(time.Now().Add(timeout))
			},
		}).Dial()
		c.Send(kit.Declare("/special", 10) + "0123456789").Want(200)
		c.Send(kit.Declare("/", 5) + "01").WantSilence(3 * timeout)
		c.Send("234").Want(200, "/01234")
		c.Send(kit.Declare("/", 6)).WantLast(413)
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
	kit.Apart(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		var failed atomic.Int64
		s := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			if string(ctx.Path()) == "/flood" {
				events(0, 64<<10, &failed)(ctx)
			} else {
				events(300*time.Millisecond, 1, &failed)(ctx)
			}
		}, engine.WithWriteTimeout(time.Second))
		s.Dial().Send(kit.Get("/flood"))
		steady := s.Dial().Send(kit.Get("/steady"))
		body := steady.ReplyHead(http.MethodGet).Body
		s.AwaitMetric(kit.ClosedFor("write_timeout"), 1)
		_, err := io.ReadFull(body, make([]byte, 7))
		kit.Check(t, err)
		steady.Close()
		kit.Eventually(t, "both writers have ended", func() bool { return failed.Load() == 2 })
	})
}

func TestStreamsHoldNoRequestPlaceAndEndWhenTheirClientsLeave(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		const streams = 8
		var failed atomic.Int64
		s := tr.Handle(t, events(100*time.Millisecond, 1, &failed), engine.WithAdmission(kit.NewGate(t, admission.Config{MaxRequests: 1})))
		var clients []*kit.Client
		for range streams {
			c := s.Dial().Send(kit.Get("/"))
			if status := c.ReplyHead(http.MethodGet).StatusCode; status != 200 {
				t.Fatalf("status %d", status)
			}
			clients = append(clients, c)
		}
		s.AwaitMetric(kit.IdleConns, 0)
		for _, c := range clients {
			c.TCP.Close()
		}
		kit.Eventually(t, "every flush has failed", func() bool { return failed.Load() == streams })
		s.AwaitMetric(kit.OpenConns, 0)
	})
}

func TestTheHeadAndEachFlushReachTheWireAtOnce(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		chunks := make(chan string)
		defer close(chunks)
		body := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			ctx.Response.ImmediateHeaderFlush = true
			ctx.SetBodyStreamWriter(func(w *bufio.Writer) {
				for chunk := range chunks {
					_, _ = w.WriteString(chunk)
					_ = w.Flush()
				}
			})
		}).Dial().Send(kit.Get("/")).ReplyHead(http.MethodGet).Body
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
	s := kit.Polled.Handle(t, func(ctx *fasthttp.RequestCtx) {
		ctx.SetBodyStream(io.MultiReader(strings.NewReader("part"), failing{}), -1)
	})
	for _, request := range []string{kit.Get("/"), "GET / HTTP/1.0\r\n\r\n"} {
		reply, err := http.ReadResponse(s.Dial().Send(request).In, nil)
		if err == nil {
			_, err = io.ReadAll(reply.Body)
		}
		if err == nil || kit.IsTimeout(err) {
			t.Errorf("%q: %v", request, err)
		}
	}
}

func TestAnUpgradeKeepsItsFirstFrameAndCannotBeUsedAfterClose(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		kept := make(chan net.Conn, 1)
		s := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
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
		c := s.Dial()
		c.Send(kit.Get("/upgrade", "Connection: Upgrade", "Upgrade: echo") + "first").Want(101)
		if got, err := io.ReadAll(c.Send("second").In); string(got) != "firstsecond" || err != nil {
			t.Errorf("got %q, %v", got, err)
		}
		c.Close()

		stale, next := kit.Receive(t, kept), s.Dial()
		next.Send(kit.Get("/next")).Want(200, "/next")
		if _, err := stale.Write([]byte("stray")); !errors.Is(err, net.ErrClosed) {
			t.Errorf("Write after Close: %v", err)
		}
		if _, err := stale.Read(make([]byte, 1)); !errors.Is(err, net.ErrClosed) {
			t.Errorf("Read after Close: %v", err)
		}
		next.Send(kit.Get("/clean")).Want(200, "/clean")
	})
}

func TestAHandlerThatTimedOutCannotTouchTheNextReply(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		late, wrote := make(chan struct{}), make(chan struct{})
		slow := fasthttp.TimeoutHandler(func(ctx *fasthttp.RequestCtx) {
			<-late
			ctx.WriteString("too late")
			close(wrote)
		}, 10*time.Millisecond, "timed out")
		c := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			if string(ctx.Path()) == "/slow" {
				slow(ctx)
				return
			}
			close(late)
			<-wrote
			echo(ctx)
		}).Dial()
		c.Send(kit.Get("/slow")).Want(408, "timed out")
		c.Send(kit.Get("/next")).Want(200, "/next")
	})
}

func TestEarlyHintsDoNotOvertakeAnEarlierReply(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		c := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			if echo(ctx); string(ctx.Path()) == "/hinted" {
				ctx.Response.Header.Add("Link", "</a.css>")
				_ = ctx.EarlyHints()
			}
		}).Dial()
		c.Send(kit.Get("/first")+kit.Get("/hinted")).Want(200, "/first")
		c.Want(103)
		c.Want(200, "/hinted")
	})
}

func TestADisconnectCancelsThatRequestOnlyAndAHalfCloseIsStillAnswered(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		entered, cancelled, finish := make(chan struct{}), make(chan string, 3), make(chan struct{})
		s := tr.Handle(t, func(ctx *fasthttp.RequestCtx) {
			entered <- struct{}{}
			select {
			case <-ctx.Done():
				cancelled <- string(ctx.Path())
			case <-finish:
			}
			fmt.Fprint(ctx, ctx.Err())
		}, engine.WithCancelOnDisconnect())
		start := func(path string) *kit.Client {
			defer kit.Receive(t, entered)
			return s.Dial().Send(kit.Get(path))
		}
		stays, leaves, halfCloses := start("/stays"), start("/leaves"), start("/half")
		leaves.TCP.Close()
		if got := kit.Receive(t, cancelled); got != "/leaves" {
			t.Errorf("%s was cancelled", got)
		}
		halfCloses.HalfClose()
		halfCloses.Want(200, "context canceled")
		close(finish)
		stays.Want(200, "<nil>")
		for range 5 {
			start("/later").Want(200, "<nil>")
		}
	})
}
