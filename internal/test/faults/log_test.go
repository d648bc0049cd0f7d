//go:build linux

package faults

import (
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

// logAllowance is the most records with one message that clients may cause in d.
func logAllowance(d time.Duration) int { return 10 * (2 + int(d/(10*time.Second))) }

func TestLogsThatClientsCauseAreFewAndShort(t *testing.T) {
	t.Parallel()
	const offences = 60
	for name, offence := range map[string]struct {
		transport transport
		base      *fasthttp.Server
		commit    func(s *server)
	}{
		"malformed requests": {epoll, &fasthttp.Server{}, func(s *server) {
			s.dial().send("nonsense\r\n\r\n").want(400)
		}},
		"long invalid targets": {epoll, &fasthttp.Server{}, func(s *server) {
			s.dial().send(get("http://[" + filler(32*kib) + "/")).want(400)
		}},
		"long invalid fields": {epoll, &fasthttp.Server{}, func(s *server) {
			s.dial().send(get("/", "Field: \x00"+filler(32*kib))).want(400)
		}},
		"panics": {epoll, &fasthttp.Server{}, func(s *server) { s.dial().send(get("/panic")).want(500) }},
		"resets": {wrapped, &fasthttp.Server{LogAllErrors: true}, func(s *server) {
			s.dial().send(get("/say")).wantBody("").reset()
		}},
		"failed handshakes": {epollTLS, &fasthttp.Server{LogAllErrors: true}, func(s *server) {
			endpoint{s.t, epoll, s.addr}.dial().send("\x16\x03\x01\x00\x04\xff\x00\x00\x00").wantCut()
		}},
		"too many connections": {epoll, &fasthttp.Server{MaxConnsPerIP: 1}, func(s *server) {
			_, _ = s.dial().send(get("/say")).read()
		}},
	} {
		t.Run(name, func(t *testing.T) {
			began, s := time.Now(), start(t, offence.transport, offence.base)
			for range offences {
				offence.commit(s)
			}
			await(t, "something is logged", func() bool { return len(s.logs.all()) > 0 })
			records := s.logs.all()
			if len(records) > logAllowance(time.Since(began)) {
				t.Errorf("%d records for %d offences", len(records), offences)
			}
			if first := records[0]; len(first) > 8*kib || strings.Count(first, "\n") != 1 {
				t.Errorf("a record of %d bytes is not one short line: %.300s", len(first), first)
			}
		})
	}
}
