// Package kit holds what the tests of the engine share: servers on each transport, a
// client for both protocols, waits, metrics, logs and leak checks. It reaches the engine
// through its public API alone, and only tests may import it.
package kit
