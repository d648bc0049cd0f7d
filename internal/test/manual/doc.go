// Package manual checks that the Go code in the README and the manual compiles.
// CONTRIBUTING.md gives the rule for blocks that are not whole files.
package manual
