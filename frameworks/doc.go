// Package frameworks tests real frameworks on the engine, and has examples of the
// migration. It also compares the PROXY parser with another. It is a module of its own
// so that the engine does not depend on any of them.
package frameworks
