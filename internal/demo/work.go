package demo

import (
	"fmt"
	"time"

	"github.com/valyala/fasthttp"
)

const (
	defaultMillis  = 10
	maxSleepMillis = 30_000
	maxCPUMillis   = 1_000

	// roundsPerMilli steps of spin take about a millisecond: each is a chain
	// of six dependent one-cycle instructions, on a core of about 3 GHz.
	roundsPerMilli = 500_000
)

// sleep stands for a handler that waits on a dependency.
func sleep(ctx *fasthttp.RequestCtx) {
	ms, ok := millis(ctx, maxSleepMillis)
	if !ok {
		return
	}
	time.Sleep(time.Duration(ms) * time.Millisecond)
	ctx.SetContentType(plainText)
	fmt.Fprintf(ctx, "slept %d ms\n", ms)
}

// burnCPU stands for a handler that computes. It counts steps and never looks
// at the clock, so requests that share a core slow each other down as real
// work does. Replying with the result keeps the compiler from dropping the loop.
func burnCPU(ctx *fasthttp.RequestCtx) {
	ms, ok := millis(ctx, maxCPUMillis)
	if !ok {
		return
	}
	result := spin(ms * roundsPerMilli)
	ctx.SetContentType(plainText)
	fmt.Fprintf(ctx, "worked about %d ms: %016x\n", ms, result)
}

// spin advances Marsaglia's xorshift generator.
func spin(rounds int) uint64 {
	x := uint64(1)
	for range rounds {
		x ^= x << 13
		x ^= x >> 7
		x ^= x << 17
	}
	return x
}

// millis reads the "ms" argument. When it reports false it has written the 400.
func millis(ctx *fasthttp.RequestCtx, limit int) (ms int, ok bool) {
	args := ctx.QueryArgs()
	if !args.Has("ms") {
		return defaultMillis, true
	}
	ms, err := args.GetUint("ms")
	if err != nil || ms > limit {
		ctx.Error(fmt.Sprintf("ms must be a whole number from 0 to %d\n", limit), fasthttp.StatusBadRequest)
		return 0, false
	}
	return ms, true
}
