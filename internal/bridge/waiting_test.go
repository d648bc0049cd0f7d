package bridge

import (
	"net"
	"sync"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

// A deadlineConn records its write deadline. The context's lock guards it.
type deadlineConn struct {
	net.Conn
	deadline time.Time
}

func (c *deadlineConn) SetWriteDeadline(t time.Time) error {
	c.deadline = t
	return nil
}

func TestAHandlersWriteDeadlineWinsInEitherOrder(t *testing.T) {
	template := newTemplate(new(fasthttp.Server))
	for i := range 200 {
		c, conn := template.NewContext(), new(deadlineConn)
		c.Begin(&Conn{Conn: conn}, 1)
		var handler sync.WaitGroup
		if handler.Go(func() { _ = c.SetWriteDeadline(time.Time{}) }); i%2 == 0 {
			handler.Wait()
		}
		c.UnlessWriteDeadline(func() { conn.deadline = time.Now() })
		if handler.Wait(); !conn.deadline.IsZero() {
			t.Fatal("the server's deadline replaced the handler's")
		}
	}
}
