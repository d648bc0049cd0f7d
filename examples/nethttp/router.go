package main

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"strings"
	"sync"
	"time"
)

// newRouter returns plain net/http code, which http.ListenAndServe could serve as well.
func newRouter() http.Handler {
	s := &store{values: map[string][]byte{}}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /values/{key}", s.get)
	mux.HandleFunc("PUT /values/{key}", s.put)
	mux.HandleFunc("GET /countdown", countdown)
	return plainText(mux)
}

// plainText is middleware that keeps browsers from taking a stored value for a page.
func plainText(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		next.ServeHTTP(w, r)
	})
}

const maxKeys = 1000

type store struct {
	mu     sync.Mutex
	values map[string][]byte
}

func (s *store) get(w http.ResponseWriter, r *http.Request) {
	s.mu.Lock()
	value, ok := s.values[r.PathValue("key")]
	s.mu.Unlock()
	if !ok {
		http.NotFound(w, r)
		return
	}
	_, _ = w.Write(value)
}

func (s *store) put(w http.ResponseWriter, r *http.Request) {
	value, err := io.ReadAll(r.Body)
	if err != nil {
		http.Error(w, "the body could not be read", http.StatusBadRequest)
		return
	}
	// Under the adaptor, a request's strings point into buffers that the next request overwrites.
	// Clone any that you keep after the handler has returned.
	key := strings.Clone(r.PathValue("key"))

	s.mu.Lock()
	defer s.mu.Unlock()
	if _, known := s.values[key]; !known && len(s.values) == maxKeys {
		http.Error(w, "the store is full", http.StatusInsufficientStorage)
		return
	}
	s.values[key] = value
	w.WriteHeader(http.StatusNoContent)
}

func countdown(w http.ResponseWriter, r *http.Request) {
	// Once a handler has flushed, the adaptor may recycle the request while it still runs.
	// Take what you need from r first.
	gone := r.Context().Done()
	for n := 60; n > 0; n-- {
		fmt.Fprintln(w, n)
		w.(http.Flusher).Flush() // or else the adaptor keeps the whole reply until the end
		select {
		case <-time.After(time.Second):
		case <-gone:
			log.Print("the client left the countdown")
			return
		}
	}
}
