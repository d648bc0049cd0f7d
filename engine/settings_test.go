package engine

import (
	"fmt"
	"os"
	"regexp"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

// The command's defaults are checked against the same table, so the two agree.
func TestTheDefaultsAreThoseInTheManual(t *testing.T) {
	page, err := os.ReadFile("../docs/settings.md")
	if err != nil {
		t.Fatal(err)
	}
	s, err := defaults(&fasthttp.Server{})
	if err != nil {
		t.Fatal(err)
	}
	for option, value := range map[string]string{
		"WithMaxConnections":       fmt.Sprint(s.maxConnections),
		"WithMaxConcurrentStreams": fmt.Sprint(s.MaxStreams),
		"WithMaxHeadSize":          fmt.Sprint(s.MaxHead>>10, "KiB"),
		"WithMaxBufferedBytes":     fmt.Sprint(s.maxBuffered>>20, "MiB"),
		"WithKeepAliveHeader":      fmt.Sprint(s.advertiseIdle),
		"WithRequestMetrics":       fmt.Sprint(s.RequestMetrics),
		"WithHeadTimeout":          s.HeadTimeout.String(),
		"WithReadTimeout":          s.ReadTimeout.String(),
		"WithWriteTimeout":         s.WriteTimeout.String(),
		"WithIdleTimeout":          s.IdleTimeout.String(),
		"WithHandshakeTimeout":     s.handshakeTimeout.String(),
		"WithDrainDelay":           s.drainDelay.String(),
		"WithShutdownTimeout":      s.shutdownTimeout.String(),
	} {
		row := regexp.MustCompile("`" + option + "` \\| `(\\w+)`").FindSubmatch(page)
		if row == nil {
			t.Errorf("%s has no default in the manual", option)
			continue
		}
		if d, err := time.ParseDuration(string(row[1])); string(row[1]) != value && (err != nil || d.String() != value) {
			t.Errorf("%s: the manual says %s, and the default is %s", option, row[1], value)
		}
	}
}
