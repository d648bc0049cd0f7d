package compatibility_test

import (
	"fmt"
	"testing"

	"github.com/fasthttp/router"
	"github.com/valyala/fasthttp"
)

func TestRouterMatchesRedirectsAndForgetsParameters(t *testing.T) {
	f := newFixture(t)
	build := func() *fasthttp.Server {
		r := router.New()
		greet := func(ctx *fasthttp.RequestCtx) { fmt.Fprint(ctx, "hello ", ctx.UserValue("name")) }
		r.GET("/hello/{name}", greet)
		r.GET("/anonymous", greet)
		r.Group("/v1").POST("/echo", func(ctx *fasthttp.RequestCtx) { ctx.Write(ctx.PostBody()) })
		r.ServeFiles("/files/{filepath:*}", f.root)
		return &fasthttp.Server{Handler: r.Handler}
	}
	inEach(t, allModes, build, func(s site) {
		s.expect("200 hello Ada", "GET", "/hello/Ada", "")
		s.expect("200 hello <nil>", "GET", "/anonymous", "")
		s.expect("200 hello Ada", "GET", "/hello/Ada/", "") // by a redirect, which must keep the scheme
		s.expect("200 body", "POST", "/v1/echo", "body")
		s.expect("200 "+page, "GET", "/files/page.txt", "")
		s.expect("404 Not Found", "GET", "/absent", "")
		s.equal("Allow", s.expect("405 Method Not Allowed", "GET", "/v1/echo", "").Header.Get("Allow"), "OPTIONS, POST")
	})
}
