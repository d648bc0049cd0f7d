// Package compat holds the tests that compare the engine with fasthttp's own
// server. It has no code besides them.
//
// Nearly every test runs on both servers, so that what it expects of the engine is
// what fasthttp does and not what its author believed. Where the two are meant to
// differ, a test pins each side and docs/migrating.md gives the reason.
package compat
