package compatibility_test

import (
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/gofiber/fiber/v2"
	"github.com/gofiber/fiber/v2/middleware/compress"
	"github.com/gofiber/fiber/v2/middleware/cors"
	"github.com/gofiber/fiber/v2/middleware/etag"
	"github.com/gofiber/fiber/v2/middleware/helmet"
	"github.com/gofiber/fiber/v2/middleware/limiter"
	"github.com/gofiber/fiber/v2/middleware/logger"
	recoverer "github.com/gofiber/fiber/v2/middleware/recover"
	"github.com/gofiber/fiber/v2/middleware/requestid"
	"github.com/gofiber/fiber/v2/middleware/session"
	"github.com/valyala/fasthttp"
)

func (f fixture) fiber2() *fasthttp.Server {
	app := fiber.New(fiber.Config{BodyLimit: bodyLimit})
	app.Use(recoverer.New(), requestid.New(), logger.New(logger.Config{Output: io.Discard}), cors.New(), helmet.New())
	app.Get("/users/:name", func(c *fiber.Ctx) error {
		return c.JSON(fiber.Map{"name": c.Params("name"), "page": c.Query("page")})
	})
	app.Post("/users", func(c *fiber.Ctx) error {
		var user struct{ Name string }
		if err := c.BodyParser(&user); err != nil {
			return err
		}
		return c.Status(fiber.StatusCreated).SendString(user.Name)
	})
	app.Post("/upload", func(c *fiber.Ctx) error {
		file, err := c.FormFile("f")
		if err != nil {
			return err
		}
		return c.SendString(fmt.Sprintf("%s has %d bytes", file.Filename, file.Size))
	})
	app.Get("/whoami", func(c *fiber.Ctx) error { return c.SendString(c.BaseURL() + " " + c.Protocol() + " " + c.IP()) })
	app.Get("/panic", func(*fiber.Ctx) error { panic("on purpose") })
	app.Get("/stream", func(c *fiber.Ctx) error { c.Context().SetBodyStreamWriter(f.stream); return nil })
	app.Get("/page", etag.New(), compress.New(), func(c *fiber.Ctx) error { return c.SendString(page) })
	app.Get("/limited", limiter.New(limiter.Config{Max: 1, Expiration: time.Hour}), func(c *fiber.Ctx) error {
		return c.SendString("within the limit")
	})
	sessions := session.New()
	app.Get("/session", func(c *fiber.Ctx) error {
		state, err := sessions.Get(c)
		if err != nil {
			return err
		}
		visits, _ := state.Get("visits").(int)
		state.Set("visits", visits+1)
		fmt.Fprint(c, "visit ", visits+1)
		return state.Save()
	})
	app.Static("/files", f.root, fiber.Static{ByteRange: true})
	sub := fiber.New()
	sub.Get("/route", func(c *fiber.Ctx) error { return c.SendString("mounted") })
	app.Mount("/sub", sub)

	app.Handler()
	return app.Server()
}

func TestFiber2ServesRoutesAndMiddleware(t *testing.T) {
	f := newFixture(t)
	inEach(t, allModes, f.fiber2, f.checkApp)
}

func TestFiber2FindsNoRouteUntilHandlerIsCalled(t *testing.T) {
	app := fiber.New()
	app.Get("/", func(*fiber.Ctx) error { return nil })
	checkNeedsRouteTree(t, app.Server())
}

func TestFiber2ShutdownDrainsTheEngineBeforeItsHooks(t *testing.T) {
	app, slow := fiber.New(), newSlowRoute()
	app.Get("/", func(*fiber.Ctx) error { slow.work(); return nil })
	app.Hooks().OnShutdown(slow.hook)
	app.Hooks().OnListen(func(fiber.ListenData) error { t.Error("an OnListen hook ran"); return nil })
	app.Handler()
	slow.checkDrain(serve(t, polled, app.Server()), app.Shutdown)
}
