package compatibility_test

import (
	"net/http"
	"strings"
	"testing"

	"github.com/coder/websocket"
	fastws "github.com/fasthttp/websocket"
	fiberws "github.com/gofiber/contrib/v3/websocket"
	"github.com/gofiber/fiber/v3"
	"github.com/valyala/fasthttp"
	"github.com/valyala/fasthttp/fasthttpadaptor"
)

func echoMessages(c *fastws.Conn) {
	for {
		kind, message, err := c.ReadMessage()
		if err != nil || c.WriteMessage(kind, message) != nil {
			return
		}
	}
}

// checkEcho sends messages up to far more than the server's socket buffers, and closes cleanly.
func checkEcho(s site) {
	ctx := s.context()
	c, _, err := websocket.Dial(ctx, s.url, &websocket.DialOptions{HTTPClient: s.client})
	s.must(err)
	defer func() { _ = c.CloseNow() }()
	c.SetReadLimit(-1)
	for _, message := range []string{"hello", "", page, strings.Repeat(page, 20)} {
		s.must(c.Write(ctx, websocket.MessageText, []byte(message)))
		_, got, err := c.Read(ctx)
		s.must(err)
		s.equal("echo", string(got), message)
	}
	s.must(c.Close(websocket.StatusNormalClosure, "done"))
}

func TestWebSocketEchoesThroughFasthttpsUpgrader(t *testing.T) {
	inEach(t, http1Modes, func() *fasthttp.Server {
		return &fasthttp.Server{Handler: func(ctx *fasthttp.RequestCtx) {
			if err := new(fastws.FastHTTPUpgrader).Upgrade(ctx, echoMessages); err != nil {
				t.Error(err)
			}
		}}
	}, checkEcho)
}

func TestWebSocketEchoesThroughFiber(t *testing.T) {
	inEach(t, http1Modes, func() *fasthttp.Server {
		app := fiber.New()
		app.Get("/", fiberws.New(func(c *fiberws.Conn) {
			defer c.Close()
			echoMessages(c.Conn)
		}))
		app.Handler()
		return app.Server()
	}, checkEcho)
}

// Fiber's middleware turns KeepHijackedConns on during its first upgrade.
func TestFibersWebSocketOutlivesItsHandler(t *testing.T) {
	inEach(t, http1Modes, func() *fasthttp.Server {
		app := fiber.New()
		app.Get("/", fiberws.New(func(c *fiberws.Conn) {
			go func() {
				defer c.Close()
				echoMessages(c.Conn)
			}()
		}))
		app.Handler()
		return app.Server()
	}, checkEcho)
}

func TestWebSocketEchoesThroughTheAdaptor(t *testing.T) {
	inEach(t, http1Modes, func() *fasthttp.Server {
		return &fasthttp.Server{Handler: fasthttpadaptor.NewFastHTTPHandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			c, err := new(fastws.Upgrader).Upgrade(w, r, nil)
			if err != nil {
				t.Error(err)
				return
			}
			defer c.Close()
			echoMessages(c)
		})}
	}, checkEcho)
}
