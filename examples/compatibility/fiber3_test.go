package compatibility_test

import (
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/compress"
	"github.com/gofiber/fiber/v3/middleware/cors"
	"github.com/gofiber/fiber/v3/middleware/etag"
	"github.com/gofiber/fiber/v3/middleware/helmet"
	"github.com/gofiber/fiber/v3/middleware/limiter"
	"github.com/gofiber/fiber/v3/middleware/logger"
	recoverer "github.com/gofiber/fiber/v3/middleware/recover"
	"github.com/gofiber/fiber/v3/middleware/requestid"
	"github.com/gofiber/fiber/v3/middleware/session"
	"github.com/gofiber/fiber/v3/middleware/static"
	"github.com/valyala/fasthttp"
)

func (f fixture) fiber3() *fasthttp.Server {
	app := fiber.New(fiber.Config{BodyLimit: bodyLimit})
	app.Use(recoverer.New(), requestid.New(), logger.New(logger.Config{Stream: io.Discard}), cors.New(), helmet.New())
	app.Get("/users/:name", func(c fiber.Ctx) error {
		return c.JSON(fiber.Map{"name": c.Params("name"), "page": c.Query("page")})
	})
	app.Post("/users", func(c fiber.Ctx) error {
		var user struct{ Name string }
		if err := c.Bind().Body(&user); err != nil {
			return err
		}
		return c.Status(fiber.StatusCreated).SendString(user.Name)
	})
	app.Post("/upload", func(c fiber.Ctx) error {
		file, err := c.FormFile("f")
		if err != nil {
			return err
		}
		return c.SendString(fmt.Sprintf("%s has %d bytes", file.Filename, file.Size))
	})
	app.Get("/whoami", func(c fiber.Ctx) error { return c.SendString(c.BaseURL() + " " + c.Scheme() + " " + c.IP()) })
	app.Get("/panic", func(fiber.Ctx) error { panic("on purpose") })
	app.Get("/stream", func(c fiber.Ctx) error { return c.SendStreamWriter(f.stream) })
	app.Get("/page", etag.New(), compress.New(), func(c fiber.Ctx) error { return c.SendString(page) })
	app.Get("/limited", limiter.New(limiter.Config{Max: 1, Expiration: time.Hour}), func(c fiber.Ctx) error {
		return c.SendString("within the limit")
	})
	app.Get("/session", session.New(), func(c fiber.Ctx) error {
		visits, _ := session.FromContext(c).Get("visits").(int)
		session.FromContext(c).Set("visits", visits+1)
		return c.SendString(fmt.Sprint("visit ", visits+1))
	})
	app.Use("/files", static.New(f.root, static.Config{ByteRange: true}))
	sub := fiber.New()
	sub.Get("/route", func(c fiber.Ctx) error { return c.SendString("mounted") })
	app.Use("/sub", sub)

	app.Handler()
	return app.Server()
}

func TestFiber3ServesRoutesAndMiddleware(t *testing.T) {
	f := newFixture(t)
	inEach(t, allModes, f.fiber3, f.checkApp)
}

func TestFiber3FindsNoRouteUntilHandlerIsCalled(t *testing.T) {
	app := fiber.New()
	app.Get("/", func(fiber.Ctx) error { return nil })
	checkNeedsRouteTree(t, app.Server())
}

func TestFiber3ShutdownDrainsTheEngineBeforeItsHooks(t *testing.T) {
	app, slow := fiber.New(), newSlowRoute()
	app.Get("/", func(fiber.Ctx) error { slow.work(); return nil })
	app.Hooks().OnPostShutdown(func(error) error { return slow.hook() })
	app.Hooks().OnListen(func(fiber.ListenData) error { t.Error("an OnListen hook ran"); return nil })
	app.Handler()
	slow.checkDrain(serve(t, polled, app.Server()), app.Shutdown)
}
