// This is a Fiber app that has not moved to fastserve yet. It replies with its handler's stack,
// which shows whose server is running.
package main

import (
	"log"
	"os"
	"runtime/debug"

	"github.com/gofiber/fiber/v3"
)

func main() {
	app := fiber.New()
	app.Get("/", func(c fiber.Ctx) error { return c.Send(debug.Stack()) })
	addr := os.Getenv("ADDR")
	log.Fatal(app.Listen(addr))
}
