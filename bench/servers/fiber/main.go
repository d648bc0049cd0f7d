// Command fiber runs one Fiber app on fasthttp's server or on the engine.
package main

import (
	"flag"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/recover"

	"github.com/fastserve/fastserve/bench/internal/routes"
	"github.com/fastserve/fastserve/bench/internal/serve"
	"github.com/fastserve/fastserve/engine"
)

func main() {
	onEngine := flag.Bool("engine", false, "serve with the engine")
	serve.Main(func(f serve.Flags) error {
		app := fiber.New(fiber.Config{ServerHeader: serve.Name})
		app.Use(recover.New())
		app.Get("/hello/:name", func(c fiber.Ctx) error {
			return c.JSON(serve.Greeting{Message: "Hello, " + c.Params("name") + "!"}, serve.JSON)
		})
		app.Handler() // builds the route tree, as app.Listen would
		if !*onEngine {
			routes.Fastest(app.Server())
			return app.Server().ListenAndServe(f.Listen)
		}
		srv, err := engine.New(app.Server())
		if err != nil {
			return err
		}
		return srv.ListenAndServe(f.Listen)
	})
}
