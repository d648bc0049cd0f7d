//go:build !race

package http2_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// Past 16 MiB, fasthttp's parser reads the rest of a form from the stream itself. So many
// bytes would take the race detector too long.
func TestAFormTooLargeForMemoryArrivesWhole(t *testing.T) {
	t.Parallel()
	const size = 16<<20 + 100_000
	c := start(t, kit.Polled, &fasthttp.Server{MaxRequestBodySize: 2 * size, Handler: func(ctx *fasthttp.RequestCtx) {
		if file, err := ctx.FormFile("a"); err == nil {
			fmt.Fprint(ctx, file.Size)
		}
	}}).dial()
	form := slices.Concat([]byte("--b\r\nContent-Disposition: form-data; name=a; filename=f\r\n\r\n"), pattern(size), []byte("\r\n--b--\r\n"))
	c.want(c.post("/", form, "content-type", "multipart/form-data; boundary=b", "content-length", fmt.Sprint(len(form))), fmt.Sprint("200 ", size))
}
