package config

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// source is where settings come from. A later one beats an earlier one.
type source uint8

const (
	fromDefault source = iota
	fromFile
	fromEnvironment
	fromFlag
)

func (s source) String() string { return [...]string{"default", "file", "environment", "flag"}[s] }

// origin is where one setting was given.
type origin struct {
	source source
	place  string // "--flag", "VARIABLE" or "file:line: key"
}

const (
	// maxMessages errors are enough for one round of editing.
	maxMessages = 20
	// maxMessageLength keeps a huge value from burying its own error.
	maxMessageLength = 400
)

// report gathers what is wrong, so that one run shows all of it.
type report struct {
	errors, warnings []string
	suspicions
}

func (r *report) full() bool { return len(r.errors) >= maxMessages }

func (r *report) fail(at origin, format string, args ...any) {
	r.errors = addMessage(r.errors, at, fmt.Sprintf(format, args...))
}

func (r *report) warn(at origin, format string, args ...any) {
	r.warnings = addMessage(r.warnings, at, fmt.Sprintf(format, args...))
}

// addMessage drops repeats: a bad flag is bad for every server.
func addMessage(messages []string, at origin, text string) []string {
	message := shorten(at.place) + ": " + shorten(text)
	if len(messages) >= maxMessages || slices.Contains(messages, message) {
		return messages
	}
	return append(messages, message)
}

// shorten cuts out the middle, since the fix is at the end.
func shorten(s string) string {
	if len(s) <= maxMessageLength {
		return s
	}
	return strings.ToValidUTF8(s[:maxMessageLength/2]+"..."+s[len(s)-maxMessageLength/2:], "")
}

// printable escapes line breaks and the like in a key.
func printable(s string) string {
	quoted := strconv.Quote(s)
	return quoted[1 : len(quoted)-1]
}

// err returns the errors, one a line, or nil.
func (r *report) err() error {
	if len(r.errors) == 0 {
		return nil
	}
	return errors.New(strings.Join(r.errors, "\n"))
}

// apply sets v, which is s's setting of that key, and remembers where from.
func (r *report) apply(s *Server, key string, v value, texts []string, at origin) {
	if err := v.set(texts); err != nil {
		r.fail(at, "%v", err)
		return
	}
	s.origins[key] = at
}
