// Package h2 serves HTTP/2 connections with net/http, and translates their
// streams to and from fasthttp's messages. It does no framing of its own.
package h2

import (
	"context"
	"errors"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"
)

// Config describes one connection's service.
type Config struct {
	Handler http.Handler
	Busy    func(bool) // the first stream has opened, or the last has closed
	Closed  func()
	Log     func(error)

	MaxStreams, MaxHeadSize int
	HeadTimeout             time.Duration // for the preface
}

// A Conn is one HTTP/2 connection.
//
// Each has an http.Server to itself, because Shutdown is the only way to have
// net/http send a graceful GOAWAY on a connection that has no request.
type Conn struct {
	server http.Server

	mu              sync.Mutex
	started, goAway bool // under mu
}

// NewConn returns a connection that is ready to Start.
func NewConn(config Config) *Conn {
	c := new(Conn)
	c.server.Handler = config.Handler
	c.server.Protocols = new(http.Protocols)
	c.server.Protocols.SetHTTP2(true)
	c.server.Protocols.SetUnencryptedHTTP2(true)
	c.server.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: config.MaxStreams}
	c.server.MaxHeaderBytes = config.MaxHeadSize
	c.server.ReadHeaderTimeout = config.HeadTimeout
	c.server.DisableGeneralOptionsHandler = true
	c.server.ErrorLog = log.New(logWriter(config.Log), "", 0)
	c.server.ConnState = func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateActive, http.StateIdle:
			c.update(func() { c.started = true })
			config.Busy(state == http.StateActive)
		case http.StateClosed:
			config.Closed()
		}
	}
	return c
}

// Start serves wire on goroutines of net/http's. It is a *tls.Conn that has
// negotiated HTTP/2, or any connection whose next bytes are the preface.
func (c *Conn) Start(wire net.Conn) {
	_ = c.server.Serve(&oneConn{conn: wire, addr: wire.LocalAddr()})
}

// GoAway ends the connection gracefully. It does not block.
func (c *Conn) GoAway() { c.update(func() { c.goAway = true }) }

// update sends the GOAWAY once it has been asked for and net/http has taken the
// connection on as HTTP/2. Before that, Shutdown would pass it by.
func (c *Conn) update(change func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	sent := c.started && c.goAway
	if change(); c.started && c.goAway && !sent {
		now, cancel := context.WithCancel(context.Background())
		cancel()
		go func() { _ = c.server.Shutdown(now) }()
	}
}

// oneConn is a listener that fails after one connection, which ends Serve and
// leaves that connection being served.
type oneConn struct {
	conn net.Conn
	addr net.Addr
}

func (l *oneConn) Accept() (conn net.Conn, err error) {
	if conn, l.conn = l.conn, nil; conn == nil {
		return nil, net.ErrClosed
	}
	return conn, nil
}

func (l *oneConn) Close() error   { return nil }
func (l *oneConn) Addr() net.Addr { return l.addr }

type logWriter func(error)

func (w logWriter) Write(line []byte) (int, error) {
	w(errors.New(strings.TrimSpace(string(line))))
	return len(line), nil
}
