// Package stdroutes is the demo routes as a net/http handler, for net/http and nbio.
package stdroutes

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/fastserve/fastserve/bench/internal/serve"
)

// Handler answers /plaintext, /json, /echo, /sleep, /upload and the paths below /items/.
func Handler(w http.ResponseWriter, r *http.Request) {
	var body []byte
	var err error
	contentType := serve.PlainText
	switch r.URL.Path {
	case "/plaintext":
		body = hello
	case "/json":
		contentType = serve.JSON
		body, err = json.Marshal(serve.Greeting{Message: serve.Hello})
	case "/echo":
		contentType = serve.Binary
		body = make([]byte, min(max(0, r.ContentLength), maxEcho))
		_, err = io.ReadFull(r.Body, body)
	case "/sleep":
		var ms int
		ms, err = strconv.Atoi(r.URL.Query().Get("ms"))
		time.Sleep(time.Duration(ms) * time.Millisecond)
		body = fmt.Appendf(nil, serve.Slept, ms)
	case "/upload":
		var n int64
		n, err = io.Copy(struct{ io.Writer }{io.Discard}, r.Body) // without Discard's ReadFrom, which reads 8 KiB at a time
		body = strconv.AppendInt(nil, n, 10)
	default:
		if !strings.HasPrefix(r.URL.Path, serve.Items) {
			http.NotFound(w, r)
			return
		}
		body = hello
	}
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	h := w.Header()
	h.Set("Server", serve.Name)
	h.Set("Content-Type", contentType)
	h.Set("Content-Length", strconv.Itoa(len(body)))
	_, _ = w.Write(body) // a client that has left needs no reply
}

const maxEcho = 4 << 20

var hello = []byte(serve.Hello)
