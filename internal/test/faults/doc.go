// Package faults holds the tests that put the engine under faults: rude clients,
// broken handlers, exhausted resources and badly timed shutdowns. They run on Linux,
// over loopback sockets, through the engine's public API alone. Each test runs over
// HTTP/1 and HTTP/2, or has a twin where the fault takes another form in HTTP/2.
//
// TestModel runs everything at once from a seed. To try more seeds, or one again:
//
//	go test -race ./internal/test/faults -run TestModel -model.first 100 -model.seeds 20
package faults
