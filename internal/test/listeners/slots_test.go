package listeners

import (
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestThoseTurnedAwayMakeRoomBeforeAnyoneElse(t *testing.T) {
	kit.Across(t, kit.Cleartext, func(t *testing.T, tr kit.Transport) {
		const ceiling = 20
		s := tr.Start(t, &fasthttp.Server{Handler: hello, MaxConnsPerIP: 2}, loopback, engine.WithMaxConnections(ceiling))
		for i := range 3 * ceiling {
			c := dialWith(s, v1).Send(kit.Declare("/", 1<<20)).KeepSending("x", 100*time.Millisecond)
			if i >= 2 {
				c.Want(fasthttp.StatusTooManyRequests)
			} else {
				kit.Eventually(t, "the upload is counted", func() bool { return int(s.GetCurrentConcurrency()) > i })
			}
		}
		dialWith(s, local).Send(kit.Get("/")).WantBody("hello")
		s.AwaitMetric(kit.ClosedFor("rejected"), 3*ceiling-2) // though they still send
	})
}

func TestAConnectionThatLingersMakesRoomOnceItHasItsReply(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, hello, engine.WithMaxConnections(1))
		s.Dial().Send(kit.Declare("/", 1<<30)).KeepSending("x", 100*time.Millisecond).Want(fasthttp.StatusRequestEntityTooLarge)
		next := s.Dial()
		kit.Check(t, next.SetDeadline(time.Now().Add(kit.Patience/2))) // lingering would last twice that
		next.Send(kit.Get("/")).WantBody("hello")
	})
}

func TestAnOversizeUploadMayPauseAndStillReadItsRefusal(t *testing.T) {
	kit.Across(t, kit.Transports, func(t *testing.T, tr kit.Transport) {
		half := strings.Repeat("x", kit.BeyondKernel)
		s := tr.Start(t, &fasthttp.Server{Handler: hello, MaxRequestBodySize: len(half) / 2})
		c := s.Dial().Send(kit.Declare("/", 2*len(half)) + half)
		time.Sleep(3 * time.Second)
		c.Send(half).WantLast(fasthttp.StatusRequestEntityTooLarge)
	})
}

func TestAShutdownDoesNotWaitOutAnUnfinishedGreeting(t *testing.T) {
	across(t, kinds, func(t *testing.T, k kind) {
		s := k.start(t, &fasthttp.Server{Handler: hello}, loopback, engine.WithHandshakeTimeout(time.Hour))
		s.Plain().Dial().Send("P")
		s.Plain().Dial().Send(local[:14]+"\x30\x00").KeepSending("x", 50*time.Millisecond)
		if k.tls {
			s.Plain().Dial().Send(v1 + "\x16")
		}
		s.AwaitAtLeast(kit.OpenConns, 2)
		kit.Check(t, s.Stop())
	})
}
