package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/fastserve/fastserve/bench/internal/chart"
	"github.com/fastserve/fastserve/bench/internal/harness"
)

func TestNoArgumentsMeansAQuickComparison(t *testing.T) {
	p, err := parse(nil)
	if err != nil || len(p.sections) != 1 || p.sections[0].Name != "compare" || p.Full || p.record {
		t.Errorf("got %+v, %v", p, err)
	}
}

func TestRecordRunsEverythingInFullUnlessAFlagSaysOtherwise(t *testing.T) {
	p, err := parse([]string{"record", "--rounds", "2"})
	if err != nil || len(p.sections) != len(sections) || !p.Full || p.Rounds != 2 {
		t.Errorf("got %+v, %v", p, err)
	}
}

func TestBadCommandLinesAreRefused(t *testing.T) {
	for _, line := range []string{"nonesuch", "--rounds 0", "--duration 1ms", "record --peers nginx", "record --profile"} {
		if _, err := parse(strings.Fields(line)); err == nil {
			t.Errorf("%q was accepted", line)
		}
	}
}

func TestRecordRewritesOnlyItsOwnSection(t *testing.T) {
	docs := t.TempDir()
	page := filepath.Join(docs, "performance.md")
	const rest = "<!-- bench:b -->\nkept\n<!-- /bench:b -->\n<!-- bench:versions --><!-- /bench:versions -->"
	if err := os.WriteFile(page, []byte("prose\n<!-- bench:a -->\nstale\n<!-- /bench:a -->\n"+rest), 0o600); err != nil {
		t.Fatal(err)
	}
	r := result{Section: "a", Report: &harness.Report{Figure: &chart.Figure{Title: "Chart"}}}
	r.Target("fresh", "1", "2", false)
	for range 2 {
		if err := r.record(docs); err != nil {
			t.Fatal(err)
		}
	}
	text, err := os.ReadFile(page)
	if err != nil {
		t.Fatal(err)
	}
	for part, want := range map[string]int{"prose": 1, "stale": 0, "fresh": 1, "**missed**": 1, "kept": 1, "(charts/a.svg)": 1} {
		if got := strings.Count(string(text), part); got != want {
			t.Errorf("%q occurs %d times, want %d:\n%s", part, got, want, text)
		}
	}
	if _, err := os.Stat(filepath.Join(docs, "charts", "a.svg")); err != nil {
		t.Error(err)
	}
	r.Section = "unmarked"
	if err := r.record(docs); err == nil {
		t.Error("a section with no markers was recorded")
	}
}

func TestThePerformancePageHasAPlaceForEverySection(t *testing.T) {
	page, err := os.ReadFile("../docs/performance.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range append([]harness.Section{{Name: "versions"}}, sections...) {
		if _, err := replaceMarked(string(page), s.Name, ""); err != nil {
			t.Error(err)
		}
	}
}
