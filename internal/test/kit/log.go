package kit

import (
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
)

// A Log keeps the records that any goroutine writes. It is also a fasthttp.Logger.
type Log struct {
	mu      sync.Mutex
	records []string
}

// Logger returns a logger that writes its records here, as text.
func (l *Log) Logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

// Write adds one record.
func (l *Log) Write(record []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.records = append(l.records, strings.TrimSuffix(string(record), "\n"))
	return len(record), nil
}

// Printf adds one record.
func (l *Log) Printf(format string, args ...any) { fmt.Fprintf(l, format, args...) }

// Records returns the records so far, without their final newlines.
func (l *Log) Records() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.records)
}

func (l *Log) String() string { return strings.Join(l.Records(), "\n") }

// Has returns the condition that the log contains text.
func (l *Log) Has(text string) func() bool {
	return func() bool { return strings.Contains(l.String(), text) }
}
