package http2

import (
	"bytes"
	"strings"

	"github.com/fastserve/fastserve/internal/ascii"
)

// equalFold does not take the Kelvin sign for a k, or a long s for an s.
func equalFold(a, b string) bool { return len(a) == len(b) && strings.EqualFold(a, b) }

func isBlank(c byte) bool { return c == ' ' || c == '\t' }

func hasControl(b []byte) bool { return ascii.IndexControl(b) < len(b) }

// isWord reports whether b has no space and no control character.
func isWord(b []byte) bool { return !hasControl(b) && bytes.IndexByte(b, ' ') < 0 }

func isLowerToken(s string) bool { return ascii.IsToken(s) && strings.ToLower(s) == s }
