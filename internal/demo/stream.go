package demo

import (
	"bufio"
	"fmt"
	"time"

	"github.com/valyala/fasthttp"
)

const eventInterval = time.Second

// stream sends server-sent events until the client leaves or the server drains.
func stream(ctx *fasthttp.RequestCtx) {
	ctx.SetContentType("text/event-stream")
	ctx.Response.Header.Set(fasthttp.HeaderCacheControl, "no-store")
	if ctx.IsHead() {
		return
	}
	done := ctx.Done() // the writer outlives the handler, so it must not touch ctx
	ctx.SetBodyStreamWriter(func(w *bufio.Writer) { writeEvents(w, done) })
}

func writeEvents(w *bufio.Writer, done <-chan struct{}) {
	ticker := time.NewTicker(eventInterval)
	defer ticker.Stop()
	for id := 1; ; id++ {
		fmt.Fprintf(w, "id: %d\ndata: %s\n\n", id, time.Now().UTC().Format(time.RFC3339))
		if w.Flush() != nil {
			return
		}
		select {
		case <-ticker.C:
		case <-done:
			return
		}
	}
}
