package compat

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
	"github.com/fastserve/fastserve/internal/test/testcert"
)

func TestHandlerAnswersEveryRequestOfAConnection(t *testing.T) {
	onBoth(t, allTransports, func(r rig) {
		c := r.serve(&fasthttp.Server{Handler: echo}).dial()
		for _, body := range []string{"one", "", "three"} {
			equal(r, "body", c.Ask(kit.Post("/", body)).Text, body)
		}
	})
}

// classify sorts errors the way that frameworks do.
func classify(err error) string {
	_, small := errors.AsType[*fasthttp.ErrSmallBuffer](err)
	_, chunk := errors.AsType[fasthttp.ErrBrokenChunk](err)
	op, _ := errors.AsType[*net.OpError](err)
	for _, known := range []error{
		fasthttp.ErrBodyTooLarge, fasthttp.ErrGetOnly, fasthttp.ErrUnsupportedTransferEncoding,
		fasthttp.ErrUnsupportedRequestMethod, io.ErrUnexpectedEOF,
	} {
		if errors.Is(err, known) {
			return known.Error()
		}
	}
	switch {
	case small:
		return "small buffer"
	case chunk:
		return "broken chunk"
	case op != nil && op.Timeout():
		return "timeout"
	}
	return "other"
}

func nameTheError(ctx *fasthttp.RequestCtx, err error) {
	ctx.Error(classify(err), fasthttp.StatusTeapot)
}

func TestErrorHandlerGetsTheErrorsThatFasthttpDefines(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hello, ErrorHandler: nameTheError, GetOnly: true, MaxRequestBodySize: 5})
		for _, c := range []struct{ request, want string }{
			{kit.Get("/", kit.Length(6)), fasthttp.ErrBodyTooLarge.Error()},
			{kit.Post("/", ""), fasthttp.ErrGetOnly.Error()},
			{kit.Get("/", "Transfer-Encoding: gzip"), fasthttp.ErrUnsupportedTransferEncoding.Error()},
			{kit.Head("G@T", "/"), fasthttp.ErrUnsupportedRequestMethod.Error()},
			{kit.Get("/", kit.Length(5)) + "ab", io.ErrUnexpectedEOF.Error()},
			{kit.Get("/", "Large: "+text(70_000)), "small buffer"},
			{kit.Get("/", kit.Chunked) + "1\r\nabc\r\n", "broken chunk"},
			{kit.Get("/", "Host: again"), "other"},
		} {
			got := s.dial().Send(c.request).HalfClose().Reply()
			equal(r, fmt.Sprintf("%.60q", c.request), fmt.Sprint(got.StatusCode, got.Close, " ", got.Text), "418 true "+c.want)
		}

		s = r.serve(&fasthttp.Server{Handler: hello, ErrorHandler: nameTheError, ReadTimeout: 5 * brief})
		equal(r, "half a head", s.dial().Ask("GET / HT").Text, "timeout")
	})
}

func TestHeaderReceivedSetsLimitsForOneRequest(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		failed := make(chan struct{})
		s := r.serve(&fasthttp.Server{
			MaxRequestBodySize: 5,
			HeaderReceived: func(h *fasthttp.RequestHeader) fasthttp.RequestConfig {
				return map[string]fasthttp.RequestConfig{
					"/large": {MaxRequestBodySize: 10}, "/read": {ReadTimeout: brief}, "/write": {WriteTimeout: brief},
				}[string(h.RequestURI())]
			},
			Handler: func(ctx *fasthttp.RequestCtx) {
				if echo(ctx); string(ctx.Path()) == "/write" {
					streamForever(ctx, failed)
				}
			},
		})
		c := s.dial()
		equal(r, "under its own limit", c.Ask(kit.Post("/large", "0123456789")).Text, "0123456789")
		equal(r, "the next request", c.Ask(kit.Post("/", "0123456789")).StatusCode, either(r, 400, 413))
		equal(r, "a stalled body", s.dial().Ask(kit.Head("POST", "/read", kit.Length(3))).StatusCode, 408)
		s.dial().Send(kit.Get("/write")).Rest()
		kit.Receive(r, failed)
	})
}

func TestHooksCanCloseTheConnectionThroughTheRequest(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hello, HeaderReceived: func(h *fasthttp.RequestHeader) fasthttp.RequestConfig {
			h.SetConnectionClose()
			return fasthttp.RequestConfig{}
		}})
		equal(r, "HeaderReceived closes", s.dial().Ask(kit.Get("/")).Close, true)

		s = r.serve(&fasthttp.Server{Handler: hello, ContinueHandler: func(h *fasthttp.RequestHeader) bool {
			h.SetConnectionClose()
			return true
		}})
		c := s.dial()
		c.Ask(kit.Post("/", "a", kit.Expect))
		equal(r, "ContinueHandler closes", c.Reply().Close, true)
	})
}

func TestContinueHandlerDecidesBeforeTheBodyIsSent(t *testing.T) {
	onBoth(t, sockets, func(r rig) {
		c := r.serve(&fasthttp.Server{
			Handler:         echo,
			ContinueHandler: func(h *fasthttp.RequestHeader) bool { return h.ContentLength() < 5 },
		}).dial()
		equal(r, "accepted", c.Ask(kit.Head("POST", "/", kit.Expect, kit.Length(4))).StatusCode, 100)
		equal(r, "body", c.Ask("body").Text, "body")
		equal(r, "refused", c.Ask(kit.Head("POST", "/", kit.Expect, kit.Length(5))).StatusCode, 417)
		equal(r, "after it", c.Rest(), "")
	})
}

func TestExpectHandlerPicksTheStatusAndOutranksContinueHandler(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		c := r.serve(&fasthttp.Server{
			Handler:         echo,
			ContinueHandler: func(*fasthttp.RequestHeader) bool { return false },
			ExpectHandler: func(ctx *fasthttp.RequestCtx) int {
				if ctx.RemoteIP().IsLoopback() && string(ctx.Path()) == "/open" {
					return fasthttp.StatusContinue
				}
				return fasthttp.StatusForbidden
			},
		}).dial()
		equal(r, "accepted", c.Ask(kit.Head("POST", "/open", kit.Expect, kit.Length(4))).StatusCode, 100)
		equal(r, "body", c.Ask("body").Text, "body")
		equal(r, "refused", c.Ask(kit.Head("POST", "/", kit.Expect, kit.Length(4))).StatusCode, 403)
		equal(r, "after it", c.Rest(), "")
	})
}

func TestConnStateFollowsAConnection(t *testing.T) {
	onBoth(t, allTransports, func(r rig) {
		for last, want := range map[string]string{
			"":                        "new active idle closed",
			kit.Get("/", kit.Closing): "new active idle active closed",
			"nonsense\r\n\r\n":        "new active idle active closed",
			kit.Get("/hijack"):        "new active idle active hijacked",
		} {
			var states kit.Log
			var first net.Conn
			c := r.serve(&fasthttp.Server{
				ConnState: func(c net.Conn, state fasthttp.ConnState) {
					if state == fasthttp.StateNew {
						first = c
					}
					equal(r, "the same connection", c, first)
					states.Printf("%v", state)
				},
				Handler: func(ctx *fasthttp.RequestCtx) {
					if equal(r, "the handler's connection", ctx.Conn(), first); string(ctx.Path()) == "/hijack" {
						ctx.Hijack(func(net.Conn) {})
					}
				},
			}).dial()
			if c.Ask(kit.Get("/")); last != "" {
				c.Send(last).Rest()
			}
			kit.Check(r, c.Close())
			kit.Eventually(r, want, states.Has(want[strings.LastIndex(want, " ")+1:]))
			equal(r, "states", strings.ReplaceAll(states.String(), "\n", " "), want)
		}
	})
}

func TestFormValueFuncAnswersFormValue(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		c := r.serve(&fasthttp.Server{
			FormValueFunc: func(ctx *fasthttp.RequestCtx, key string) []byte { return ctx.Request.Header.Peek(key) },
			Handler:       func(ctx *fasthttp.RequestCtx) { ctx.Write(ctx.FormValue("a")) },
		}).dial()
		for range 2 {
			equal(r, "value", c.Ask(kit.Get("/?a=query", "A: field")).Text, "field")
		}
	})
}

func TestLoggerGetsTheHandlersLinesAndTheServers(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		var log kit.Log
		c := r.serve(&fasthttp.Server{Logger: &log, Handler: func(ctx *fasthttp.RequestCtx) { ctx.Logger().Printf("note %d", 1) }}).dial()
		c.Ask(kit.Get("/path"))
		line := fmt.Sprintf("%s<->%s - GET http://example.com/path - note 1", c.RemoteAddr(), c.LocalAddr())
		equal(r, log.String(), log.Has(line)(), true)
		c.Ask("nonsense\r\n\r\n")
		kit.Eventually(r, "the server's line", log.Has(either(r, "error when serving connection", `msg="bad request"`)))
	})
}

func TestLogAllErrorsAddsTheRoutineOnes(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		for _, all := range []bool{false, true} {
			var log kit.Log
			closed := make(chan struct{})
			s := r.serve(&fasthttp.Server{Handler: hello, Logger: &log, LogAllErrors: all, ConnState: onClosed(closed)})
			s.dial().Send(kit.Head("POST", "/", kit.Length(9)) + "cut").HalfClose().Rest()
			kit.Receive(r, closed)
			equal(r, fmt.Sprintf("with %t, the log %q has it", all, &log), log.Has("unexpected EOF")(), all)
		}
	})
}

// onClosed returns a ConnState hook for a server that gets one connection.
func onClosed(closed chan<- struct{}) func(net.Conn, fasthttp.ConnState) {
	return func(_ net.Conn, state fasthttp.ConnState) {
		if state == fasthttp.StateClosed {
			close(closed)
		}
	}
}

// The engine keeps them out in any case.
func TestSecureErrorLogMessageKeepsRequestsOutOfTheLog(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		for _, secure := range []bool{false, true} {
			var log kit.Log
			c := r.serve(&fasthttp.Server{Handler: hello, Logger: &log, SecureErrorLogMessage: secure}).dial()
			c.Ask(kit.Get("/")) // the setting must survive the reset between requests
			c.Ask(kit.Get("/a b", "Authorization: secret"))
			kit.Eventually(r, "a line", log.Has("error"))
			equal(r, fmt.Sprintf("with %t, the log %q shows it", secure, &log), log.Has("secret")(), !secure && !r.onEngine)
		}
	})
}

func TestTLSConfigGovernsTheHandshake(t *testing.T) {
	onBoth(t, encrypted, func(r rig) {
		certPEM, keyPEM := testcert.New("a client")
		cert, err := tls.X509KeyPair(certPEM, keyPEM)
		kit.Check(r, err)
		trusted := x509.NewCertPool()
		trusted.AppendCertsFromPEM(certPEM)
		s := r.serve(&fasthttp.Server{
			TLSConfig: &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: trusted},
			Handler: func(ctx *fasthttp.RequestCtx) {
				fmt.Fprint(ctx, ctx.URI(), " for ", ctx.TLSConnectionState().PeerCertificates[0].Subject.CommonName)
			},
		})
		equal(r, "without a certificate", s.dial().Send(kit.Get("/")).Rest(), "")
		s.clientTLS.Certificates = []tls.Certificate{cert}
		equal(r, "with one", s.dial().Ask(kit.Get("/")).Text, "https://example.com/ for a client")
	})
}

func TestNextProtoGetsItsConnectionsFreeOfTimeouts(t *testing.T) {
	t.Parallel()
	onBoth(t, encrypted, func(r rig) {
		const timeout = 10 * brief // which bounds the handshake too
		base := &fasthttp.Server{Handler: hello, ReadTimeout: timeout, WriteTimeout: timeout}
		base.NextProto("echo", func(c net.Conn) error {
			_, err := io.CopyN(c.(*tls.Conn), c, 5)
			return err
		})
		s := r.serve(base)
		equal(r, "without ALPN", s.dial().Ask(kit.Get("/")).Text, "hello")
		s.clientTLS.NextProtos = []string{"echo"}
		c := s.dial().Send("ab")
		time.Sleep(timeout + brief)
		equal(r, "echo", c.Send("cde").Rest(), "abcde")
	})
}
