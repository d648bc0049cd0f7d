package main

import (
	"time"

	"github.com/fasthttp/websocket"
	"github.com/valyala/fasthttp"
)

// The engine's timeouts do not apply to a hijacked connection, so a WebSocket sets its own.
const (
	writeTimeout = 10 * time.Second
	readTimeout  = 2 * heartbeat
	closeTimeout = time.Second
)

// The zero upgrader refuses pages from other origins.
var upgrader websocket.FastHTTPUpgrader

// serveSocket joins a WebSocket to the room.
func (r *room) serveSocket(ctx *fasthttp.RequestCtx) {
	// The callback outlives this handler, so it must not use ctx.
	stopping := ctx.Done()
	// If Upgrade fails, it has already written the error reply.
	_ = upgrader.Upgrade(ctx, func(conn *websocket.Conn) {
		inbox := r.join()
		defer r.leave(inbox)

		left := make(chan struct{})
		go func() {
			defer close(left)
			r.listen(conn)
		}()
		relay(conn, inbox, left, stopping)

		select {
		case <-left:
		case <-time.After(closeTimeout):
			conn.Close() // the client has not answered the close frame
			<-left
		}
	})
}

// listen says each of the client's messages to the room, until the connection ends.
func (r *room) listen(conn *websocket.Conn) {
	conn.SetReadLimit(maxMessage)
	renew := func(string) error { return conn.SetReadDeadline(time.Now().Add(readTimeout)) }
	conn.SetPongHandler(renew)
	for renew("") == nil {
		_, message, err := conn.ReadMessage()
		if err != nil {
			return
		}
		r.say(message)
	}
}

// relay sends the client the room's messages, and a close frame if it is the server that ends.
func relay(conn *websocket.Conn, inbox <-chan string, left, stopping <-chan struct{}) {
	send := func(kind int, data []byte) error {
		if err := conn.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
			return err
		}
		return conn.WriteMessage(kind, data)
	}
	beat := time.Tick(heartbeat)
	for err := error(nil); err == nil; {
		select {
		case message, ok := <-inbox:
			if !ok {
				_ = send(websocket.CloseMessage, websocket.FormatCloseMessage(websocket.CloseTryAgainLater, "too far behind"))
				return
			}
			err = send(websocket.TextMessage, []byte(message))
		case <-beat:
			err = send(websocket.PingMessage, nil)
		case <-stopping:
			_ = send(websocket.CloseMessage, websocket.FormatCloseMessage(websocket.CloseGoingAway, "the server is stopping"))
			return
		case <-left:
			return
		}
	}
}
