// Package compatibility tests real frameworks and clients on the engine, and compares
// the PROXY parser with another.
package compatibility
