package stats

import (
	"io"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/VictoriaMetrics/metrics"
)

// A page may describe each family only once, and every server has the same families.
// The metrics library writes one set after another, and tells none of the others. So
// sets that follow each other into one writer are taken to be on one page, until one
// of them comes again, or the writer shows that it has been recycled.

const (
	// scrapeGap is the longest pause between two sets of a page.
	scrapeGap = time.Second

	// maxScrapes bounds the pages that are remembered.
	maxScrapes = 64
)

var scrapes scrapeLog

type scrapeLog struct {
	mu     sync.Mutex
	recent []scrape // oldest first
}

type scrape struct {
	out  io.Writer
	use  uint64 // see useOf
	sets []*metrics.Set
	last time.Time
}

// opens notes that set is about to be written to out, and reports whether it is the first on its page.
func (l *scrapeLog) opens(out io.Writer, set *metrics.Set) bool {
	if !reflect.ValueOf(out).Comparable() { // == would panic
		return true
	}
	use, empty := useOf(out)
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	var earlier []*metrics.Set
	l.recent = slices.DeleteFunc(l.recent, func(s scrape) bool {
		stale := now.Sub(s.last) > scrapeGap
		if s.out == out && s.use == use && !empty && !stale && !slices.Contains(s.sets, set) {
			earlier = s.sets
		}
		return s.out == out || stale
	})
	if len(l.recent) == maxScrapes {
		l.recent = slices.Delete(l.recent, 0, 1)
	}
	l.recent = append(l.recent, scrape{out, use, append(earlier, set), now})
	return earlier == nil
}

// useOf returns what a pooled writer tells of its present use: a fasthttp.RequestCtx has
// the number of its request, and a buffer may be empty.
func useOf(out io.Writer) (use uint64, empty bool) {
	switch out := out.(type) {
	case interface{ ID() uint64 }:
		return out.ID(), false
	case interface{ Len() int }:
		return 0, out.Len() == 0
	}
	return 0, false
}

// metadataIsOn returns what was last given to metrics.ExposeMetadata.
func metadataIsOn() bool {
	var probe strings.Builder
	metrics.WriteMetadataIfNeeded(&probe, "probe", "gauge")
	return probe.Len() > 0
}
