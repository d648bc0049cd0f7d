// Package frameworks tests real frameworks on the engine, and has examples of the
// migration. It is a module of its own so that the engine does not depend on them.
package frameworks
