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

	"github.com/fastserve/fastserve/internal/test/testcert"
)

func TestHandlerAnswersEveryRequestOfAConnection(t *testing.T) {
	onBoth(t, allTransports, func(r rig) {
		c := r.serve(&fasthttp.Server{Handler: echo}).dial()
		for _, body := range []string{"one", "", "three"} {
			equal(r, "body", c.ask(post("/", body)).body, body)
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
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hello, ErrorHandler: nameTheError, GetOnly: true, MaxRequestBodySize: 5})
		for _, c := range []struct{ request, want string }{
			{get("/", length(6)), fasthttp.ErrBodyTooLarge.Error()},
			{post("/", ""), fasthttp.ErrGetOnly.Error()},
			{get("/", "Transfer-Encoding: gzip"), fasthttp.ErrUnsupportedTransferEncoding.Error()},
			{head("G@T", "/"), fasthttp.ErrUnsupportedRequestMethod.Error()},
			{get("/", length(5)) + "ab", io.ErrUnexpectedEOF.Error()},
			{get("/", "Large: "+text(70_000)), "small buffer"},
			{get("/", chunked) + "1\r\nabc\r\n", "broken chunk"},
			{get("/", "Host: again"), "other"},
		} {
			got := s.dial().send(c.request).halfClose().reply()
			equal(r, fmt.Sprintf("%.60q", c.request), fmt.Sprint(got.StatusCode, got.Close, " ", got.body), "418 true "+c.want)
		}

		s = r.serve(&fasthttp.Server{Handler: hello, ErrorHandler: nameTheError, ReadTimeout: 5 * brief})
		equal(r, "half a head", s.dial().ask("GET / HT").body, "timeout")
	})
}

func TestHeaderReceivedSetsLimitsForOneRequest(t *testing.T) {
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
		equal(r, "under its own limit", c.ask(post("/large", "0123456789")).body, "0123456789")
		equal(r, "the next request", c.ask(post("/", "0123456789")).StatusCode, either(r, 400, 413))
		equal(r, "a stalled body", s.dial().ask(head("POST", "/read", length(3))).StatusCode, 408)
		s.dial().send(get("/write")).rest()
		await(r, failed)
	})
}

func TestHooksCanCloseTheConnectionThroughTheRequest(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hello, HeaderReceived: func(h *fasthttp.RequestHeader) fasthttp.RequestConfig {
			h.SetConnectionClose()
			return fasthttp.RequestConfig{}
		}})
		equal(r, "HeaderReceived closes", s.dial().ask(get("/")).Close, true)

		s = r.serve(&fasthttp.Server{Handler: hello, ContinueHandler: func(h *fasthttp.RequestHeader) bool {
			h.SetConnectionClose()
			return true
		}})
		c := s.dial()
		c.ask(post("/", "a", expect))
		equal(r, "ContinueHandler closes", c.reply().Close, true)
	})
}

func TestContinueHandlerDecidesBeforeTheBodyIsSent(t *testing.T) {
	onBoth(t, sockets, func(r rig) {
		c := r.serve(&fasthttp.Server{
			Handler:         echo,
			ContinueHandler: func(h *fasthttp.RequestHeader) bool { return h.ContentLength() < 5 },
		}).dial()
		equal(r, "accepted", c.ask(head("POST", "/", expect, length(4))).StatusCode, 100)
		equal(r, "body", c.ask("body").body, "body")
		equal(r, "refused", c.ask(head("POST", "/", expect, length(5))).StatusCode, 417)
		equal(r, "after it", c.rest(), "")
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
		equal(r, "accepted", c.ask(head("POST", "/open", expect, length(4))).StatusCode, 100)
		equal(r, "body", c.ask("body").body, "body")
		equal(r, "refused", c.ask(head("POST", "/", expect, length(4))).StatusCode, 403)
		equal(r, "after it", c.rest(), "")
	})
}

func TestConnStateFollowsAConnection(t *testing.T) {
	onBoth(t, allTransports, func(r rig) {
		for last, want := range map[string]string{
			"":                 "new active idle closed",
			get("/", closing):  "new active idle active closed",
			"nonsense\r\n\r\n": "new active idle active closed",
			get("/hijack"):     "new active idle active hijacked",
		} {
			var states journal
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
			if c.ask(get("/")); last != "" {
				c.send(last).rest()
			}
			r.must(c.Close())
			r.eventually(want, states.has(want[strings.LastIndex(want, " ")+1:]))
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
			equal(r, "value", c.ask(get("/?a=query", "A: field")).body, "field")
		}
	})
}

func TestLoggerGetsTheHandlersLinesAndTheServers(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		var log journal
		c := r.serve(&fasthttp.Server{Logger: &log, Handler: func(ctx *fasthttp.RequestCtx) { ctx.Logger().Printf("note %d", 1) }}).dial()
		c.ask(get("/path"))
		line := fmt.Sprintf("%s<->%s - GET http://example.com/path - note 1", c.RemoteAddr(), c.LocalAddr())
		equal(r, log.String(), log.has(line)(), true)
		c.ask("nonsense\r\n\r\n")
		r.eventually("the server's line", log.has(either(r, "error when serving connection", `msg="bad request"`)))
	})
}

func TestLogAllErrorsAddsTheRoutineOnes(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		for _, all := range []bool{false, true} {
			var log journal
			closed := make(chan struct{})
			s := r.serve(&fasthttp.Server{Handler: hello, Logger: &log, LogAllErrors: all, ConnState: onClosed(closed)})
			s.dial().send(head("POST", "/", length(9)) + "cut").halfClose().rest()
			await(r, closed)
			equal(r, fmt.Sprintf("with %t, the log %q has it", all, &log), log.has("unexpected EOF")(), all)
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

func TestSecureErrorLogMessageKeepsRequestsOutOfTheLog(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		for _, secure := range []bool{false, true} {
			var log journal
			c := r.serve(&fasthttp.Server{Handler: hello, Logger: &log, SecureErrorLogMessage: secure}).dial()
			c.ask(get("/")) // the setting must survive the reset between requests
			c.ask(get("/a b", "Authorization: secret"))
			r.eventually("a line", log.has("error"))
			equal(r, fmt.Sprintf("with %t, the log %q shows it", secure, &log), log.has("secret")(), !secure)
		}
	})
}

func TestTLSConfigGovernsTheHandshake(t *testing.T) {
	onBoth(t, encrypted, func(r rig) {
		certPEM, keyPEM := testcert.New("a client")
		cert, err := tls.X509KeyPair(certPEM, keyPEM)
		r.must(err)
		trusted := x509.NewCertPool()
		trusted.AppendCertsFromPEM(certPEM)
		s := r.serve(&fasthttp.Server{
			TLSConfig: &tls.Config{ClientAuth: tls.RequireAndVerifyClientCert, ClientCAs: trusted},
			Handler: func(ctx *fasthttp.RequestCtx) {
				fmt.Fprint(ctx, ctx.URI(), " for ", ctx.TLSConnectionState().PeerCertificates[0].Subject.CommonName)
			},
		})
		equal(r, "without a certificate", s.dial().send(get("/")).rest(), "")
		s.clientTLS.Certificates = []tls.Certificate{cert}
		equal(r, "with one", s.dial().ask(get("/")).body, "https://example.com/ for a client")
	})
}

func TestNextProtoGetsItsConnectionsFreeOfTimeouts(t *testing.T) {
	onBoth(t, encrypted, func(r rig) {
		const timeout = 10 * brief // which bounds the handshake too
		base := &fasthttp.Server{Handler: hello, ReadTimeout: timeout, WriteTimeout: timeout}
		base.NextProto("echo", func(c net.Conn) error {
			_, err := io.CopyN(c.(*tls.Conn), c, 5)
			return err
		})
		s := r.serve(base)
		equal(r, "without ALPN", s.dial().ask(get("/")).body, "hello")
		s.clientTLS.NextProtos = []string{"echo"}
		c := s.dial().send("ab")
		time.Sleep(timeout + brief)
		equal(r, "echo", c.send("cde").rest(), "abcde")
	})
}
