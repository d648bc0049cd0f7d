package compatibility_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttpadaptor"

	"github.com/fastserve/fastserve/internal/test/kit"
)

func (f fixture) adapted() *fasthttp.Server {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /echo/{name}", func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusAccepted)
		fmt.Fprintf(w, "%s, TLS %t, %v: ", r.PathValue("name"), r.TLS != nil, r.Context().Err())
		_, _ = io.Copy(w, r.Body)
	})
	mux.Handle("/files/", http.StripPrefix("/files", http.FileServer(http.Dir(f.root))))
	mux.HandleFunc("/stream", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, "first")
		w.(http.Flusher).Flush()
		<-f.goOn
		fmt.Fprintln(w, "second")
	})
	mux.HandleFunc("/trailer", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Trailer", "X-Sum")
		fmt.Fprint(w, "body")
		w.Header().Set("X-Sum", "42")
	})
	mux.HandleFunc("/hijack", func(w http.ResponseWriter, _ *http.Request) {
		if c, rw, err := http.NewResponseController(w).Hijack(); err == nil {
			defer c.Close()
			fmt.Fprint(rw, "HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nby hand")
			_ = rw.Flush()
		}
	})
	mux.HandleFunc("/lacks", func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(http.StatusEarlyHints)
		fmt.Fprint(w, r.Context().Value(http.ServerContextKey), r.Context().Value(http.LocalAddrContextKey),
			errors.Is(http.NewResponseController(w).EnableFullDuplex(), http.ErrNotSupported))
	})
	mux.HandleFunc("/abort", func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	return &fasthttp.Server{Handler: fasthttpadaptor.NewFastHTTPHandler(mux)}
}

func TestAdaptorServesAndFlushes(t *testing.T) {
	f := newFixture(t)
	inEach(t, allModes, f.adapted, func(s site) {
		s.expect(fmt.Sprintf("202 Ada, TLS %t, <nil>: %s", s.mode == secure || s.mode == http2, page), "POST", "/echo/Ada", page)
		s.expect("206 line", "GET", "/files/page.txt", "", "Range: bytes=2-5")
		s.equal("trailer", s.expect("200 body", "GET", "/trailer", "").Trailer.Get("X-Sum"), "42")
		s.expectStream("/stream", f.goOn)
	})
}

// The examples' README lists these limits. It needs a change if a release of fasthttp lifts one.
func TestAdaptorLacksEarlyHintsContextKeysAndFullDuplex(t *testing.T) {
	inEach(t, []mode{reference, polled}, newFixture(t).adapted, func(s site) {
		nc, err := net.Dial("tcp", strings.TrimPrefix(s.url, "http://"))
		s.must(err)
		defer nc.Close()
		kit.NewClient(s.T, nc).Send(kit.Get("/lacks")).Want(http.StatusOK, "<nil> <nil> true")
	})
}

func TestAdaptorHijacks(t *testing.T) {
	inEach(t, http1Modes, newFixture(t).adapted, func(s site) { s.expect("200 by hand", "GET", "/hijack", "") })
}

func TestAdaptorAbortsARequestWithoutASuccess(t *testing.T) {
	inEach(t, allModes, newFixture(t).adapted, func(s site) {
		if resp, err := s.client.Get(s.url + "/abort"); err == nil {
			s.must(resp.Body.Close())
			if resp.StatusCode < http.StatusInternalServerError {
				s.Errorf("the client got %s", resp.Status)
			}
		}
		s.expect("206 line", "GET", "/files/page.txt", "", "Range: bytes=2-5")
	})
}
