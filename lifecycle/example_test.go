package lifecycle_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/lifecycle"
)

func ExampleReadiness() {
	var readiness lifecycle.Readiness
	probe := func() {
		var ctx fasthttp.RequestCtx
		ctx.Request.SetRequestURI("/health/ready")
		readiness.Handle(&ctx)
		fmt.Println(ctx.Response.StatusCode(), string(ctx.Response.Body()))
	}

	cacheLoaded := make(chan struct{})
	outcome := readiness.WarmUp(10*time.Second, func(ctx context.Context) error {
		select {
		case <-cacheLoaded:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	})
	probe()

	close(cacheLoaded)
	if err := <-outcome; err != nil {
		log.Print("starting cold: ", err)
	}
	probe()

	readiness.Drain() // a server given engine.WithReadiness does this in Shutdown
	probe()
	// Output:
	// 503 {"status":"warming up"}
	// 200 {"status":"ready"}
	// 503 {"status":"draining"}
}

func ExamplePolicy_Advise() {
	policy := lifecycle.Policy{MaxAge: time.Minute, MaxRequestCount: 500}
	fmt.Println(policy.Advise(10*time.Second, 499, 0))
	fmt.Println(policy.Advise(10*time.Second, 500, 0))
	fmt.Println(policy.Advise(time.Minute, 3, 0))
	// Output:
	// keep
	// max_request_count
	// max_age
}
