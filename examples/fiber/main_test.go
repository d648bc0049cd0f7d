//go:build linux

package main

import (
	"testing"

	"github.com/fastserve/fastserve/examples/internal/launch"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestMain(m *testing.M) { launch.Main(m, main) }

func TestServesItsRoutesAndFinishesARequestAfterASignal(t *testing.T) {
	p := launch.Start(t)
	p.Want("200 Hello, Ada!", "GET", "/hello/Ada", "")
	p.Want(`400 send JSON like {"numbers": [1, 2, 3]}`, "POST", "/sum", "three")
	kit.Eventually(t, "the middleware logs the request", p.Output.Has("/hello/Ada"))

	const body = `{"numbers": [1, 2, 3]}`
	c := p.Dial().Send(kit.Declare("/sum", len(body), "Expect: 100-continue"))
	c.Want(100)
	p.Terminate()
	p.AwaitDrain()
	c.Send(body).Want(200, `{"sum":6}`)
	c.Close()
	p.WantCleanExit()
}
