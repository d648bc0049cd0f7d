package serve1

import (
	"fmt"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/reactor"
	"github.com/fastserve/fastserve/internal/stats"
)

// Canned returns a reply to no request in particular, with its fields in the order
// that fasthttp gives such replies.
func (d *Driver) Canned(status int, message string) []byte {
	b := fmt.Appendf(nil, "HTTP/1.1 %d %s\r\nConnection: close\r\n%s", status, fasthttp.StatusMessage(status), d.Host.Template.ServerLine())
	if !d.Host.Base.NoDefaultDate {
		b = fmt.Appendf(b, "Date: %s\r\n", fasthttp.AppendHTTPDate(nil, time.Now()))
	}
	return fmt.Appendf(b, "Content-Type: text/plain\r\nContent-Length: %d\r\n\r\n%s", len(message), message)
}

// Say sends a canned reply in cleartext, and shuts the connection.
func Say(t *reactor.Turn, canned []byte, why stats.Reason) reactor.State {
	if _, err := t.Conn.Write(canned); err != nil {
		return t.Drop(why)
	}
	return t.Shut(why, reactor.SureInput)
}

// TurnAway answers a connection that exceeded a quota, in fasthttp's words. A TLS
// client gets no reply, for that would take a handshake.
func (d *Driver) TurnAway(t *reactor.Turn) reactor.State {
	status, message := fasthttp.StatusServiceUnavailable, "The connection cannot be served because Server.Concurrency limit exceeded"
	if t.Conn.OverIPQuota() {
		status, message = fasthttp.StatusTooManyRequests, "The number of connections from your ip exceeds MaxConnsPerIP"
	}
	d.Host.Log.Warn("connection turned away", "remote", t.Conn.RemoteAddr(), "reason", message)
	if t.Conn.IsTLS() {
		return t.Shut(stats.Rejected, reactor.NoInput)
	}
	return Say(t, d.Canned(status, message), stats.Rejected)
}
