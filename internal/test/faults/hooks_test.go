//go:build linux

package faults

import (
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttpadaptor"

	"github.com/fastserve/fastserve/internal/test/kit"
)

type closer func()

func (c closer) Close() error { c(); return nil }

func TestTimeoutReplyOfAHookGoesToItsOwnClientAlone(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		timeOut := func(ctx *fasthttp.RequestCtx) { ctx.TimeoutErrorWithCode("private", http.StatusTeapot) }
		s := start(t, tr, &fasthttp.Server{
			MaxRequestBodySize: 10,
			ErrorHandler:       func(ctx *fasthttp.RequestCtx, _ error) { timeOut(ctx) },
			ExpectHandler: func(ctx *fasthttp.RequestCtx) int {
				if string(ctx.Path()) == "/late" {
					ctx.SetUserValue("closer", closer(func() { timeOut(ctx) }))
					return http.StatusForbidden
				}
				timeOut(ctx)
				return ctx.QueryArgs().GetUintOrZero("status")
			},
		})
		for request, want := range map[string]int{
			kit.Declare("/?status=417", 1, kit.Expect):  http.StatusTeapot,
			kit.Post("/?status=100", "a", kit.Expect):   http.StatusTeapot,
			kit.Declare("/?status=100", 11, kit.Expect): http.StatusTeapot,
			kit.Declare("/", 11):                        http.StatusTeapot,
			kit.Declare("/late", 1, kit.Expect):         http.StatusForbidden,
		} {
			c := s.Dial().Send(request)
			r := c.Reply()
			if r.StatusCode == http.StatusContinue { // which HTTP/2 leaves out if the body has come
				r = c.Reply()
			}
			if r.StatusCode != want {
				t.Errorf("%q got %d, want %d", request, r.StatusCode, want)
			}
			for range 4 {
				probe(s.Endpoint)
			}
		}
	})
}

func TestLimitsFromAHookHoldWhenTheBodyComesLater(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{
			WriteTimeout: 50 * time.Millisecond, MaxRequestBodySize: 1,
			HeaderReceived: func(*fasthttp.RequestHeader) fasthttp.RequestConfig {
				return fasthttp.RequestConfig{WriteTimeout: kit.Patience, MaxRequestBodySize: 10}
			},
		})
		c := s.Dial().Send(kit.DeclareChunks(sized("/bytes", kit.BeyondKernel), kit.Expect))
		c.Want(http.StatusContinue)
		c.Send("5\r\nlater\r\n0\r\n\r\n").AwaitBytes()
		time.Sleep(150 * time.Millisecond)
		c.WantBody(filler(kit.BeyondKernel))
	})
}

func TestReadDeadlineFromAHookHolds(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		s := start(t, tr, &fasthttp.Server{ExpectHandler: func(ctx *fasthttp.RequestCtx) int {
			_ = ctx.SetReadDeadline(time.Now().Add(50 * time.Millisecond))
			return http.StatusContinue
		}})
		c := s.Dial().Send(kit.Declare("/echo", 1, kit.Expect))
		c.Want(http.StatusContinue)
		c.Want(http.StatusRequestTimeout)
	})
}

func TestReplyDoesNotWaitBehindASlowHook(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		for _, hook := range []string{"HeaderReceived", "ExpectHandler", "idle", "active"} {
			var s *server
			block := func(in string) {
				if in == hook && s.calls.Load() > 0 {
					<-s.released
				}
			}
			s = newServer(t, &fasthttp.Server{
				HeaderReceived: func(*fasthttp.RequestHeader) (none fasthttp.RequestConfig) { block("HeaderReceived"); return none },
				ExpectHandler:  func(*fasthttp.RequestCtx) int { block("ExpectHandler"); return http.StatusContinue },
				ConnState:      func(_ net.Conn, state fasthttp.ConnState) { block(state.String()) },
			})
			c := s.Open(tr).Dial().Send(kit.Get("/say?first") + kit.Post("/echo", "second", kit.Expect)).WantBody("first")
			s.release()
			c.Want(http.StatusContinue)
			c.WantBody("second")
		}
	})
}

func TestAdaptorThatClearsItsWriteDeadlineIsNeverCut(t *testing.T) {
	kit.Across(t, []kit.Transport{kit.Polled, kit.WrappedTLS, kit.HTTP2[0]}, func(t *testing.T, tr kit.Transport) {
		const timeout = time.Second
		s := start(t, tr, &fasthttp.Server{WriteTimeout: timeout, Handler: fasthttpadaptor.NewFastHTTPHandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			control := http.NewResponseController(w)
			_, _ = control.Flush(), control.SetWriteDeadline(time.Time{})
			time.Sleep(timeout * 5 / 4)
			_, _ = io.WriteString(w, "late")
		})})
		var clients []*kit.Client
		for range 50 {
			clients = append(clients, s.Dial().Send(kit.Get("/")))
		}
		for _, c := range clients {
			c.WantBody("late")
		}
	})
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func TestUserValuesOutlastTheCompressorOfAStreamWhoseClientLeft(t *testing.T) {
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		var reading atomic.Bool
		random, closedEarly := rand.NewChaCha8([32]byte{}), make(chan bool, 1)
		source := readerFunc(func(p []byte) (int, error) { // in which the compressor spends nearly all its time
			reading.Store(true)
			defer reading.Store(false)
			time.Sleep(20 * time.Millisecond)
			return random.Read(p)
		})
		s := start(t, tr, &fasthttp.Server{Handler: fasthttp.CompressHandler(func(ctx *fasthttp.RequestCtx) {
			ctx.SetUserValue("source", closer(func() { time.Sleep(5 * time.Millisecond); closedEarly <- reading.Load() }))
			ctx.SetBodyStream(source, -1)
		})})
		s.Dial().Send(kit.Get("/", "Accept-Encoding: gzip")).AwaitBytes().Reset()
		if kit.Receive(t, closedEarly) {
			t.Error("the user value was closed while its source was being read")
		}
	})
}
