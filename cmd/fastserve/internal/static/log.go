package static

import (
	"fmt"
	"log/slog"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/ratelog"
)

// Logger returns the Logger for a fasthttp.Server that serves files. FS logs
// every 404 there. This one keeps only what an operator can mend, such as a
// file that the process may not read or a link that leaves the root.
func Logger(l *slog.Logger) fasthttp.Logger { return logger{ratelog.New(l)} }

type logger struct{ *slog.Logger }

// clientFaults are the parts of FS's messages that only say what a client got wrong.
var clientFaults = []string{
	"no such file or directory", "not a directory", "file name too long",
	"without index page", "cannot parse byte range",
}

func (l logger) Printf(format string, args ...any) {
	detail := fmt.Sprintf(format, args...)
	for _, fault := range clientFaults {
		if strings.Contains(detail, fault) {
			return
		}
	}
	l.Warn("request not served", "detail", detail)
}
