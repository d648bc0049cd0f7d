// Fiber is an ordinary Fiber app. Only the statement that serves it knows of fastserve.
//
//	curl 127.0.0.1:8080/hello/Ada
//	curl 127.0.0.1:8080/sum --json '{"numbers": [1, 2, 3]}'
package main

import (
	"cmp"
	"context"
	"log"
	"os"
	"os/signal"
	"syscall"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/logger"

	"github.com/fastserve/fastserve/engine"
)

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	app := fiber.New()
	app.Use(logger.New())
	app.Get("/hello/:name", hello)
	app.Post("/sum", sum)

	stopping, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()

	// This was app.Listen. After a signal, it returns once the last request has been answered.
	addr := cmp.Or(os.Getenv("ADDR"), "127.0.0.1:8080")
	return engine.Fiber(app, engine.WithMaxConnections(10_000)).Listen(addr, fiber.ListenConfig{GracefulContext: stopping})
}

func hello(c fiber.Ctx) error {
	return c.SendString("Hello, " + c.Params("name") + "!\n")
}

func sum(c fiber.Ctx) error {
	var request struct {
		Numbers []float64 `json:"numbers"`
	}
	if err := c.Bind().JSON(&request); err != nil {
		return fiber.NewError(fiber.StatusBadRequest, `send JSON like {"numbers": [1, 2, 3]}`)
	}
	var total float64
	for _, n := range request.Numbers {
		total += n
	}
	return c.JSON(fiber.Map{"sum": total})
}
