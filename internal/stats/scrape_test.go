package stats

import (
	"bytes"
	"regexp"
	"strings"
	"testing"

	"github.com/VictoriaMetrics/metrics"
	"github.com/valyala/fasthttp"
)

func TestEachPageDescribesEachFamilyOnce(t *testing.T) {
	metrics.ExposeMetadata(true)
	defer metrics.ExposeMetadata(false)
	alone := exposed(make(Shards, 1), "alone")
	described := regexp.MustCompile(`(?m)^# HELP \w+ \w.*\n# TYPE \w+ \w+\n`).FindAllString(alone, -1)
	if len(described) == 0 || 2*len(described) != strings.Count(alone, "# ") {
		t.Fatalf("a family has no help:\n%s", alone)
	}
	for _, name := range []string{"a", "b"} {
		set := make(Shards, 1).Expose(name, sevens)
		metrics.RegisterSet(set)
		defer metrics.UnregisterSet(set, true)
	}
	var page bytes.Buffer
	for range 3 { // a pooled writer comes again at once
		page.Reset()
		metrics.WritePrometheus(&page, false)
		for _, lines := range described {
			firstSample := strings.Index(page.String(), "\n"+strings.Fields(lines)[2])
			if strings.Count(page.String(), lines) != 1 || strings.Index(page.String(), lines) > firstSample {
				t.Fatalf("%q is not there once, before its samples:\n%s", lines, &page)
			}
		}
	}
}

type writerFunc func([]byte)

func (f writerFunc) Write(p []byte) (int, error) { f(p); return len(p), nil }

func TestPagesAreToldApartByTheirWriters(t *testing.T) {
	var log scrapeLog
	a, b, one, other := metrics.NewSet(), metrics.NewSet(), bytes.NewBufferString("begun"), bytes.NewBufferString("begun")
	if !log.opens(one, a) || !log.opens(other, a) || log.opens(one, b) || log.opens(other, b) {
		t.Error("two pages at once were confused")
	}
	if incomparable := writerFunc(func([]byte) {}); !log.opens(incomparable, a) || !log.opens(incomparable, b) {
		t.Error("a writer that cannot be compared got no metadata")
	}
	for range 2 * maxScrapes {
		log.opens(new(bytes.Buffer), a)
	}
	if len(log.recent) > maxScrapes {
		t.Errorf("%d pages are remembered", len(log.recent))
	}
}

func TestARecycledWriterBeginsANewPage(t *testing.T) {
	var log scrapeLog
	a, b, c := metrics.NewSet(), metrics.NewSet(), metrics.NewSet()
	if buffer := new(bytes.Buffer); !log.opens(buffer, a) || !log.opens(buffer, b) {
		t.Error("a buffer that was emptied got no metadata")
	}
	var ctx fasthttp.RequestCtx
	ctx.Init(new(fasthttp.Request), nil, nil)
	log.opens(&ctx, a)
	ctx.Init(new(fasthttp.Request), nil, nil)
	if !log.opens(&ctx, b) || log.opens(&ctx, c) {
		t.Error("a context's next request did not get the metadata once")
	}
}
