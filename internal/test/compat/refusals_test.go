package compat

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestMisusedTransferEncodingGivesFasthttpsError(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		s := r.serve(&fasthttp.Server{Handler: hello, ErrorHandler: func(ctx *fasthttp.RequestCtx, err error) {
			fmt.Fprint(ctx, errors.Is(err, fasthttp.ErrUnsupportedTransferEncoding), strings.Contains(err.Error(), "too many transfer-encoding headers"))
		}})
		for request, want := range map[string]string{
			kit.DeclareChunks("/", kit.Chunked):                       "true true",
			kit.Head("POST", "/", "Transfer-Encoding: chunked, gzip"): "true false",
			"POST / HTTP/1.0\r\n" + kit.Chunked + "\r\n\r\n":          "true false",
		} {
			equal(r, request, s.dial().Ask(request).Text, want)
		}
	})
}

func TestServerHeaderSetInAHookYieldsToTheServersName(t *testing.T) {
	onBoth(t, cleartext, func(r rig) {
		for name, want := range map[string]string{"named": "named", "": "hook"} {
			s := r.serve(&fasthttp.Server{
				Handler: hello, Name: name, NoDefaultServerHeader: true,
				ErrorHandler: func(ctx *fasthttp.RequestCtx, _ error) { ctx.Response.Header.SetServer("hook") },
				ExpectHandler: func(ctx *fasthttp.RequestCtx) int {
					ctx.Response.Header.SetServer("hook")
					return ctx.QueryArgs().GetUintOrZero("status")
				},
			})
			for _, request := range []string{kit.Post("/?status=100", "a", kit.Expect), kit.Declare("/?status=417", 1, kit.Expect), kit.Head("G@T", "/")} {
				c := s.dial()
				reply := c.Ask(request)
				if reply.StatusCode == fasthttp.StatusContinue {
					reply = c.Reply()
				}
				equal(r, request, reply.Header.Get("Server"), want)
			}
		}
	})
}
