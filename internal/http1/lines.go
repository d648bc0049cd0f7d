package http1

import "github.com/fastserve/fastserve/internal/ascii"

// lines walks the lines of a buffer that grows between calls.
type lines struct {
	start    int // of the next line
	searched int // from start to here are only bytes that a line may hold
}

// next returns the bounds of the next line, without its CRLF. end is negative if
// the line is incomplete.
func (l *lines) next(b []byte) (start, end int, err *Error) {
	i := min(l.searched, len(b))     // the limit may have been lowered
	for i < len(b) && b[i] != '\r' { // as it is at once in an empty line
		if i += ascii.IndexControl(b[i:]); i >= len(b) || b[i] != '\t' {
			break
		}
		i++
	}
	switch {
	case i+1 < len(b) && b[i] == '\r' && b[i+1] == '\n':
		start, l.start, l.searched = l.start, i+2, i+2
		return start, i, nil
	case i >= len(b) || i == len(b)-1 && b[i] == '\r':
		l.searched = i
		return 0, -1, nil
	case b[i] == '\n':
		return 0, -1, ErrLineEnding
	}
	return 0, -1, ErrControl
}

// HasControl reports whether b has a control byte other than a tab, as no line may.
func HasControl(b []byte) bool {
	for i := 0; ; i++ {
		if i += ascii.IndexControl(b[i:]); i >= len(b) || b[i] != '\t' {
			return i < len(b)
		}
	}
}
