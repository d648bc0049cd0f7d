package exchange

import (
	"bufio"
	"bytes"
	"io"
	"os"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/clock"
)

// formMemory is how much of a multipart form fasthttp keeps in memory. The rest
// of its files go to disk.
const formMemory = 16 << 20

// BufferFull reports whether a form has as much in memory as it may. The rest must
// go to ParseForm as it arrives.
func (x *Exchange) BufferFull() bool { return x.Delivery == AsForm && x.memory.bodySize >= formMemory }

// ParseForm has fasthttp parse the buffered body and then the rest of it, which
// it reads until the end.
//
// A form that is still arriving goes to a file first. The parser would keep up to three
// times formMemory through the wait, and nothing tells how much.
func (x *Exchange) ParseForm(rest io.Reader) error {
	req, size := &x.Ctx.Request, x.memory.bodySize
	var source io.Reader
	if size < req.Header.ContentLength() {
		file, err := os.CreateTemp("", "fastserve-form-")
		if err != nil {
			return err
		}
		defer os.Remove(file.Name())
		defer file.Close()
		if err := x.spool(file, rest); err != nil {
			return err
		}
		source = file
	} else {
		body := req.SwapBody(nil)
		if source = io.MultiReader(bytes.NewReader(body), rest); cap(body) <= bridge.KeptBody {
			req.SwapBody(body[:0])
		} else {
			x.dropBody()
		}
	}
	err := req.ContinueReadBody(bufio.NewReader(source), 0, true)
	x.memory.form = 2 * size // its buffers grow by doubling
	x.Now = clock.Now()
	return err
}

// spool moves the whole body to a file, and rewinds that.
func (x *Exchange) spool(file *os.File, rest io.Reader) error {
	if _, err := file.Write(x.Ctx.RequestBuffer()); err != nil {
		return err
	}
	x.dropBody()
	if err := x.ChargeWait(0); err != nil {
		return err
	}
	if _, err := io.Copy(struct{ io.Writer }{file}, rest); err != nil { // which would wrap the client's errors
		return err
	}
	_, err := file.Seek(0, io.SeekStart)
	return err
}
