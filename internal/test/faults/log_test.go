//go:build linux

package faults

import (
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// logAllowance is the most records with one message that clients may cause in d.
func logAllowance(d time.Duration) int { return 10 * (2 + int(d/(10*time.Second))) }

func TestLogsThatClientsCauseAreFewAndShort(t *testing.T) {
	t.Parallel()
	const offences = 60
	for name, offence := range map[string]struct {
		on     kit.Transport
		base   *fasthttp.Server
		commit func(s *server)
	}{
		"malformed requests": {kit.Polled, &fasthttp.Server{}, func(s *server) {
			s.Dial().Send("nonsense\r\n\r\n").Want(400)
		}},
		"long invalid targets": {kit.Polled, &fasthttp.Server{}, func(s *server) {
			s.Dial().Send(kit.Get("http://[" + filler(10*kib) + "/")).Want(400)
		}},
		"long invalid fields": {kit.Polled, &fasthttp.Server{}, func(s *server) {
			s.Dial().Send(kit.Get("/", "Field: \x00"+filler(10*kib))).Want(400)
		}},
		"panics": {kit.Polled, &fasthttp.Server{}, func(s *server) { s.Dial().Send(kit.Get("/panic")).Want(500) }},
		"resets": {kit.Wrapped, &fasthttp.Server{LogAllErrors: true}, func(s *server) {
			s.Dial().Send(kit.Get("/say")).WantBody("").Reset()
		}},
		"failed handshakes": {kit.PolledTLS, &fasthttp.Server{LogAllErrors: true}, func(s *server) {
			s.Plain().Dial().Send("\x16\x03\x01\x00\x04\xff\x00\x00\x00").Rest()
		}},
		"HTTP/2 panics": {kit.HTTP2[0], &fasthttp.Server{}, func(s *server) { s.Dial().Send(kit.Get("/panic")).Want(500) }},
		"long invalid HTTP/2 fields": {kit.HTTP2[0], &fasthttp.Server{LogAllErrors: true}, func(s *server) {
			_, err := dialFrames(s.Endpoint, kib).Get("/", "field", "\n"+filler(10*kib)).Reply()
			kit.Check(s.T, err)
		}},
		"broken frames": {kit.HTTP2[0], &fasthttp.Server{LogAllErrors: true}, func(s *server) {
			s.DialRaw(nil).Send(preface(kib) + dataFrames(0, filler(10*kib))).Rest()
		}},
		"too many connections": {kit.Polled, &fasthttp.Server{MaxConnsPerIP: 1}, func(s *server) {
			_, _ = s.Dial().Send(kit.Get("/say")).TryReply()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			began, s := time.Now(), start(t, offence.on, offence.base)
			for range offences {
				offence.commit(s)
			}
			kit.Eventually(t, "something is logged", func() bool { return len(s.Log.Records()) > 0 })
			records := s.Log.Records()
			if len(records) > logAllowance(time.Since(began)) {
				t.Errorf("%d records for %d offences", len(records), offences)
			}
			if first := records[0]; len(first) > 8*kib || strings.Contains(first, "\n") {
				t.Errorf("a record of %d bytes is not one short line: %.300s", len(first), first)
			}
		})
	}
}
