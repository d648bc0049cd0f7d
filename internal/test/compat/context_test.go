package compat

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestIDsAndTimesDescribeTheConnectionAndTheRequest(t *testing.T) {
	t.Parallel()
	type facts struct {
		conn, number, id uint64
		opened, began    time.Time
	}
	onBoth(t, allTransports, func(r rig) {
		seen := make(chan facts, 1)
		s := r.handle(func(ctx *fasthttp.RequestCtx) {
			seen <- facts{ctx.ConnID(), ctx.ConnRequestNum(), ctx.ID(), ctx.ConnTime(), ctx.Time()}
		})
		ask := func(c *kit.Client) facts {
			c.Ask(kit.Get("/"))
			return kit.Receive(r, seen)
		}
		dialed, c := time.Now(), s.dial()
		first, other := ask(c), ask(s.dial())
		time.Sleep(brief)
		between, second := time.Now(), ask(c)

		equal(r, "numbers", [3]uint64{first.number, second.number, other.number}, [3]uint64{1, 2, 1})
		equal(r, "one connection's ID", second.conn, first.conn)
		equal(r, "another's is the same", other.conn == first.conn, false)
		equal(r, "request ID", second.id, first.conn<<32|2)
		equal(r, "one connection's time", second.opened.Equal(first.opened), true)
		inOrder(r, dialed, first.opened, first.began, between, second.began, time.Now())
	})
}

func inOrder(r rig, times ...time.Time) {
	r.Helper()
	for i := range times[1:] {
		if times[i+1].Before(times[i]) {
			r.Errorf("time %d is %v before the one that it should follow", i+1, times[i].Sub(times[i+1]))
		}
	}
}

func TestTheRequestsTimeIsTakenAfterItsBody(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		began := make(chan time.Time, 1)
		c := r.handle(func(ctx *fasthttp.RequestCtx) { began <- ctx.Time() }).dial().Send(kit.Head("POST", "/", kit.Length(1)))
		time.Sleep(brief)
		sent := time.Now()
		c.Ask("x")
		inOrder(r, sent, kit.Receive(r, began))
	})
}

func TestLazyRequestTimeIsThatOfTheFirstCall(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		for _, lazy := range []bool{false, true} {
			c := r.serve(&fasthttp.Server{LazyRequestTime: lazy, Handler: func(ctx *fasthttp.RequestCtx) {
				entered := time.Now()
				time.Sleep(time.Millisecond)
				first := ctx.Time()
				fmt.Fprint(ctx, first.After(entered), ctx.Time().Equal(first))
			}}).dial()
			for range 2 {
				equal(r, "late, and stable", c.Ask(kit.Get("/")).Text, fmt.Sprint(lazy, true))
			}
		}
	})
}

func TestAddressesAreTheSocketsUnlessTheRequestSetsOne(t *testing.T) {
	onBoth(t, sockets, func(r rig) {
		c := r.handle(func(ctx *fasthttp.RequestCtx) {
			fmt.Fprintf(ctx, "%T %[1]v %T %[2]v %v %v", ctx.RemoteAddr(), ctx.LocalAddr(), ctx.RemoteIP(), ctx.LocalIP())
			equal(r, "Conn's address", ctx.Conn().RemoteAddr().String(), ctx.RemoteAddr().String())
			ctx.SetRemoteAddr(&net.TCPAddr{IP: net.IPv4(192, 0, 2, 1)})
			fmt.Fprint(ctx, " ", ctx.RemoteIP())
		}).dial()
		want := fmt.Sprintf("*net.TCPAddr %v *net.TCPAddr %v 127.0.0.1 127.0.0.1 192.0.2.1", c.LocalAddr(), c.RemoteAddr())
		for range 2 {
			equal(r, "addresses", c.Ask(kit.Get("/")).Text, want)
		}
	})
}

func TestAHandlerCanWriteToAndCloseItsConn(t *testing.T) {
	onBoth(t, allTransports, func(r rig) {
		c := r.handle(func(ctx *fasthttp.RequestCtx) {
			_, _ = io.WriteString(ctx.Conn(), "direct")
			_ = ctx.Conn().Close()
		}).dial()
		equal(r, "all that is sent", c.Send(kit.Get("/")).Rest(), "direct")
	})
}

func TestAHandlersDeadlinesEndWithItsRequest(t *testing.T) {
	t.Parallel()
	onBoth(t, sockets, func(r rig) {
		const limit = 7 * brief
		c := r.handle(func(ctx *fasthttp.RequestCtx) {
			if ctx.ConnRequestNum() == 1 {
				deadline := time.Now().Add(limit)
				fmt.Fprint(ctx, ctx.SetReadDeadline(deadline), ctx.SetWriteDeadline(deadline))
			}
		}).dial()
		equal(r, "errors", c.Ask(kit.Get("/")).Text, "<nil> <nil>")
		time.Sleep(limit + brief)
		equal(r, "the next request", c.Ask(kit.Get("/")).StatusCode, 200)
	})
}

func TestAHandlersReadDeadlineEndsAWaitForTheBody(t *testing.T) {
	t.Parallel()
	onBoth(t, sockets, func(r rig) {
		c := r.serve(&fasthttp.Server{StreamRequestBody: true, Handler: func(ctx *fasthttp.RequestCtx) {
			_ = ctx.SetReadDeadline(time.Now().Add(brief))
			_, err := io.ReadAll(ctx.RequestBodyStream())
			ctx.WriteString(classify(err))
		}}).dial()
		equal(r, "error", c.Ask(kit.Head("POST", "/", kit.Chunked)+"5\r\na").Text, "timeout")
	})
}

func TestAHandlersWriteDeadlineReplacesWriteTimeout(t *testing.T) {
	t.Parallel()
	onBoth(t, cleartext, func(r rig) {
		failed, began := make(chan struct{}), time.Now()
		r.serve(&fasthttp.Server{WriteTimeout: brief, Handler: func(ctx *fasthttp.RequestCtx) {
			_ = ctx.SetWriteDeadline(time.Now().Add(4 * brief))
			streamForever(ctx, failed)
		}}).dial().Send(kit.Get("/")).Rest()
		r.tookAtLeast(4*brief, began)
		kit.Receive(r, failed)
	})
}

// This is how an event stream outlasts WriteTimeout.
func TestAStreamCanExtendTheDeadlineOfItsConn(t *testing.T) {
	t.Parallel()
	onBoth(t, sockets, func(r rig) {
		const timeout = 10 * brief
		started := make(chan struct{})
		c := r.serve(&fasthttp.Server{WriteTimeout: timeout, Handler: func(ctx *fasthttp.RequestCtx) {
			conn := ctx.Conn()
			ctx.Response.ImmediateHeaderFlush = true
			ctx.SetBodyStreamWriter(func(w *bufio.Writer) {
				<-started
				_ = conn.SetWriteDeadline(time.Now().Add(kit.Patience))
				time.Sleep(timeout + brief)
				_, _ = w.WriteString("late")
			})
		}}).dial().Send(kit.Get("/"))
		_, err := c.In.Peek(1)
		kit.Check(r, err)
		close(started)
		equal(r, "body", c.Reply().Text, "late")
	})
}

// A noisyValue is a user value that says when it is closed.
type noisyValue struct {
	name string
	log  *kit.Log
}

func (v noisyValue) Close() error {
	v.log.Printf("closed %s", v.name)
	return nil
}

func TestUserValuesAreClosedOnceHoweverTheRequestEnds(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		var log kit.Log
		c := r.handle(func(ctx *fasthttp.RequestCtx) {
			path := string(ctx.Path())
			log.Printf("%s finds %v", path, context.Context(ctx).Value("key"))
			if ctx.SetUserValue("key", noisyValue{path, &log}); path == "/hijack" {
				ctx.Hijack(func(net.Conn) { log.Printf("the hijacker finds %t", ctx.UserValue("key") != nil) })
			}
		})
		for _, requests := range []string{kit.Get("/1") + kit.Get("/2", kit.Closing), kit.Get("/hijack")} {
			c.dial().Send(requests).Rest()
			kit.Eventually(r, "the last Close", func() bool {
				return strings.HasSuffix(log.String(), "closed "+strings.Fields(requests[strings.LastIndex(requests, "GET"):])[1])
			})

		}
		equal(r, "events", log.String(), "/1 finds <nil>\nclosed /1\n/2 finds <nil>\nclosed /2\n"+
			"/hijack finds <nil>\nthe hijacker finds true\nclosed /hijack")
	})
}

func TestUserValuesAreClosedWhenTheReplyFails(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		var log kit.Log
		c := r.handle(func(ctx *fasthttp.RequestCtx) {
			ctx.SetUserValue("key", noisyValue{"it", &log})
			streamForever(ctx, make(chan struct{}))
		}).dial()
		c.Send(kit.Get("/")).Line()
		kit.Check(r, c.Close())
		kit.Eventually(r, "Close", log.Has("closed it"))
	})
}

func TestEarlyHintsArriveWhileTheHandlerRuns(t *testing.T) {
	onBoth(t, allTransports, func(r rig) {
		hinted := make(chan struct{})
		c := r.handle(func(ctx *fasthttp.RequestCtx) {
			ctx.Response.Header.Add("Link", "</a.css>")
			fmt.Fprint(ctx, ctx.EarlyHints())
			<-hinted
		}).dial()
		hints := c.Ask(kit.Get("/"))
		close(hinted)
		equal(r, "hints", fmt.Sprint(hints.StatusCode, hints.Header["Link"]), "103 [</a.css>]")
		equal(r, "error", c.Reply().Text, "<nil>")
	})
}

func TestATimedOutHandlerKeepsItsContextWhileTheConnectionGoesOn(t *testing.T) {
	t.Parallel()
	onBoth(t, allTransports, func(r rig) {
		resume, late := make(chan struct{}), make(chan string)
		slow := fasthttp.TimeoutHandler(func(ctx *fasthttp.RequestCtx) {
			<-resume
			ctx.WriteString("late")
			late <- fmt.Sprintf("%s %s", ctx.Path(), ctx.PostBody())
		}, brief, "too slow")
		c := r.handle(func(ctx *fasthttp.RequestCtx) {
			if ctx.ConnRequestNum() == 1 {
				slow(ctx)
			} else {
				echo(ctx)
			}
		}).dial()
		got := c.Ask(kit.Post("/first", "mine"))
		equal(r, "reply", fmt.Sprint(got.StatusCode, " ", got.Text), "408 too slow")
		equal(r, "the second", c.Ask(kit.Post("/second", "not its")).Text, "not its")
		close(resume)
		equal(r, "what it still sees", kit.Receive(r, late), "/first mine")
		equal(r, "the third", c.Ask(kit.Post("/third", "clean")).Text, "clean")
	})
}

func TestConcurrencyBoundsTheHandlersThatTimedOut(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		resume := make(chan struct{})
		defer close(resume)
		stuck := fasthttp.TimeoutHandler(func(*fasthttp.RequestCtx) { <-resume }, time.Millisecond, "too slow")
		c := r.serve(&fasthttp.Server{Handler: stuck, Concurrency: 2}).dial()
		for _, want := range []int{408, 408, 429} {
			equal(r, "status", c.Ask(kit.Get("/")).StatusCode, want)
		}
	})
}

func TestTimeoutErrorSendsItsOwnReplyAndCancelsAHijack(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		var writers sync.WaitGroup
		defer writers.Wait()
		c := r.handle(func(ctx *fasthttp.RequestCtx) {
			hijackToEcho(ctx)
			writers.Go(func() { hello(ctx) })
			ctx.TimeoutError("gave up")
		}).dial()
		for range 2 {
			got := c.Ask(kit.Get("/echo"))
			equal(r, "reply", fmt.Sprint(got.StatusCode, " ", got.Text), "408 gave up")
		}
	})
}

func TestAHijackedConnectionIsFreeOfTimeouts(t *testing.T) {
	t.Parallel()
	onBoth(t, allTransports, func(r rig) {
		const timeout = 10 * brief
		c := upgrade(r.serve(&fasthttp.Server{Handler: hijackToEcho, ReadTimeout: timeout, WriteTimeout: timeout}).dial())
		time.Sleep(timeout + 2*brief)
		equal(r, "echo", c.Send("still here\n").Line(), "still here\n")
	})
}

func TestASilentHijackSendsOnlyItsOwnBytesAndClosesOnReturn(t *testing.T) {
	t.Parallel()
	onBoth(t, allTransports, func(r rig) {
		c := r.handle(func(ctx *fasthttp.RequestCtx) {
			hello(ctx)
			ctx.HijackSetNoResponse(true)
			ctx.Hijack(func(c net.Conn) {
				_ = c.SetReadDeadline(time.Now().Add(brief))
				_, err := io.Copy(c, c)
				fmt.Fprint(c, " timeout: ", kit.IsTimeout(err))
			})
		}).dial()
		equal(r, "all that is sent", c.Send(kit.Get("/")+"early").Rest(), "early timeout: true")
	})
}

func TestKeepHijackedConnsOutliveTheirHandler(t *testing.T) {
	onBoth(t, allTransports, func(r rig) {
		var log kit.Log
		kept := make(chan net.Conn, 1)
		c := r.serve(&fasthttp.Server{KeepHijackedConns: true, Handler: func(ctx *fasthttp.RequestCtx) {
			ctx.SetUserValue("key", noisyValue{"it", &log})
			ctx.Hijack(func(c net.Conn) { kept <- c })
		}}).dial()
		c.Ask(kit.Get("/") + "early ")
		kit.Eventually(r, "the hijack handler to return", log.Has("closed it"))
		c.Send("late")
		theirs := kit.Receive(r, kept)
		_, err := io.CopyN(theirs, theirs, int64(len("early late")))
		kit.Check(r, err)
		kit.Check(r, theirs.Close())
		equal(r, "echo", c.Rest(), "early late")
	})
}
