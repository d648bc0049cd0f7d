package main

import (
	"bufio"
	"fmt"
	"strings"
	"time"

	"github.com/valyala/fasthttp"
)

// dataLines keeps a message of several lines within one event.
var dataLines = strings.NewReplacer("\r\n", "\ndata: ", "\r", "\ndata: ", "\n", "\ndata: ")

// serveEvents sends the room's messages as server-sent events.
func (r *room) serveEvents(ctx *fasthttp.RequestCtx) {
	ctx.SetContentType("text/event-stream")
	ctx.Response.Header.Set("Cache-Control", "no-cache")

	// The writer outlives this handler, so it must not use ctx.
	stopping := ctx.Done()
	ctx.SetBodyStreamWriter(func(w *bufio.Writer) {
		inbox := r.join()
		defer r.leave(inbox)
		beat := time.Tick(heartbeat)

		fmt.Fprint(w, ": joined\n\n")
		for w.Flush() == nil { // fails once the client has gone
			select {
			case message, ok := <-inbox:
				if !ok {
					return
				}
				fmt.Fprintf(w, "data: %s\n\n", dataLines.Replace(message))
			case <-beat:
				fmt.Fprint(w, ": still here\n\n")
			case <-stopping:
				return
			}
		}
	})
}

// servePost says the request's body to the room.
func (r *room) servePost(ctx *fasthttp.RequestCtx) {
	r.say(ctx.PostBody())
	ctx.SetStatusCode(fasthttp.StatusNoContent)
}
