// Command hertz serves the benchmark's routes with Hertz on its netpoll transport.
package main

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/cloudwego/hertz/pkg/app"
	"github.com/cloudwego/hertz/pkg/app/server"
	"github.com/cloudwego/hertz/pkg/common/hlog"
	"github.com/cloudwego/hertz/pkg/common/json"

	"github.com/fastserve/fastserve/bench/internal/serve"
)

func main() {
	serve.Main(func(f serve.Flags) error {
		hlog.SetLevel(hlog.LevelFatal)
		h := server.New(server.WithHostPorts(f.Listen), server.WithDisableHeaderNamesNormalizing(true),
			server.WithReadTimeout(0))
		h.Name = serve.Name
		hello := []byte(serve.Hello)
		h.GET("/plaintext", func(_ context.Context, c *app.RequestContext) {
			c.Data(http.StatusOK, serve.PlainText, hello)
		})
		h.GET("/json", func(_ context.Context, c *app.RequestContext) {
			body, err := json.Marshal(serve.Greeting{Message: serve.Hello})
			if err != nil {
				c.AbortWithStatus(http.StatusInternalServerError)
				return
			}
			c.Data(http.StatusOK, serve.JSON, body)
		})
		h.POST("/echo", func(_ context.Context, c *app.RequestContext) {
			c.Data(http.StatusOK, serve.Binary, c.Request.Body())
		})
		h.GET("/sleep", func(_ context.Context, c *app.RequestContext) {
			ms, err := strconv.Atoi(c.Query("ms"))
			if err != nil {
				c.AbortWithStatus(http.StatusBadRequest)
				return
			}
			time.Sleep(time.Duration(ms) * time.Millisecond)
			c.Data(http.StatusOK, serve.PlainText, fmt.Appendf(nil, serve.Slept, ms))
		})
		return h.Run()
	})
}
