package admission_test

import (
	"fmt"
	"log"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
)

func request(path string) *fasthttp.RequestCtx {
	ctx := new(fasthttp.RequestCtx)
	ctx.Request.SetRequestURI(path)
	return ctx
}

// A gate with one place refuses a second request while the first is running,
// but lets a health check through.
func Example() {
	gate, err := admission.New(admission.Config{MaxRequests: 1, RetryAfter: time.Second})
	if err != nil {
		log.Fatal(err)
	}
	running, finish := make(chan struct{}), make(chan struct{})
	defer close(finish)
	handler := gate.Middleware(func(ctx *fasthttp.RequestCtx) {
		if string(ctx.Path()) == "/slow" {
			close(running)
			<-finish
		}
		ctx.SetBodyString("ok")
	})

	go handler(request("/slow"))
	<-running
	for _, path := range []string{"/orders", "/health"} {
		ctx := request(path)
		handler(ctx)
		fmt.Println(path, ctx.Response.StatusCode(), string(ctx.Response.Body()))
	}
	// Output:
	// /orders 503 {"error":"server overloaded"}
	// /health 200 ok
}

func ExampleConfig_weight() {
	gate, err := admission.New(admission.Config{
		MaxRequests: 100,
		Weight: func(ctx *fasthttp.RequestCtx) int {
			if string(ctx.Path()) == "/report" {
				return 20
			}
			return 1
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	handler := gate.Middleware(func(ctx *fasthttp.RequestCtx) {
		fmt.Printf("%s takes %d of %d places\n", ctx.Path(), gate.InFlight(), gate.Limit())
	})
	handler(request("/orders"))
	handler(request("/report"))
	// Output:
	// /orders takes 1 of 100 places
	// /report takes 20 of 100 places
}

// A server passes the time that each request spent in its queue.
func ExampleGate_Admit() {
	gate, err := admission.New(admission.Config{TargetLatency: 250 * time.Millisecond})
	if err != nil {
		log.Fatal(err)
	}
	for _, waited := range []time.Duration{time.Millisecond, 300 * time.Millisecond} {
		ctx := request("/orders")
		ticket, verdict := gate.Admit(ctx, waited)
		if verdict.Refused() {
			gate.Refuse(ctx)
		} else {
			start := time.Now()
			ctx.SetBodyString("ok")
			ticket.Release(time.Since(start))
		}
		fmt.Println(waited, verdict, ctx.Response.StatusCode())
	}
	// Output:
	// 1ms admitted 200
	// 300ms too_late 503
}
