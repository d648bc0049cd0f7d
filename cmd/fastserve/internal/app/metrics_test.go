package app

import (
	"log/slog"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/VictoriaMetrics/metrics"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/config"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/proxy"
)

func TestTheManualListsEveryMetricAndLabelValueAndNoOther(t *testing.T) {
	page, err := os.ReadFile("../../../../docs/metrics.md")
	if err != nil {
		t.Fatal(err)
	}
	table, reasons, _ := strings.Cut(string(page), "## Why a connection closed")
	rows := map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `(\\w+)` \\| (\\w+) .*").FindAllStringSubmatch(table, -1) {
		rows[row[1]] = row[0]
	}
	rows["http_connections_closed_total"] += reasons

	settings := config.Server{Name: "default", AccessLog: config.Off, Proxy: proxy.DefaultConfig()}
	settings.Proxy.Backends = []string{"http://127.0.0.1:1"} // never dialled
	s, err := (&App{log: slog.Default()}).newServer(settings)
	if err != nil {
		t.Fatal(err)
	}
	defer s.proxy.Close()
	metrics.ExposeMetadata(true)
	defer metrics.ExposeMetadata(false)
	var text strings.Builder
	for _, set := range s.metrics {
		set.WritePrometheus(&text)
	}

	exposed := map[string]bool{}
	for _, m := range regexp.MustCompile(`# TYPE (\w+) (\w+)`).FindAllStringSubmatch(text.String(), -1) {
		if exposed[m[1]] = true; !strings.Contains(rows[m[1]], "| "+m[2]+" |") {
			t.Errorf("%s is not listed as a %s", m[1], m[2])
		}
	}
	for _, m := range regexp.MustCompile(`(?m)^(\w+)\{.*(?:reason|class|code)="(\w+)"`).FindAllStringSubmatch(text.String(), -1) {
		if !strings.Contains(rows[m[1]], "`"+m[2]+"`") {
			t.Errorf("%s is listed without the value %s", m[1], m[2])
		}
	}
	for name := range rows {
		if !exposed[name] {
			t.Errorf("%s is listed and not exposed", name)
		}
	}
}
