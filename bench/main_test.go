package main

import (
	"errors"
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
	for _, line := range []string{"nonesuch", "--rounds 0", "--duration 1ms", "record --peers nginx", "record --profile", "record --old /a", "--old a"} {
		if _, err := parse(strings.Fields(line)); err == nil {
			t.Errorf("%q was accepted", line)
		}
	}
}

func TestRecordPutsTheHeadlineOnThePageAndTheRestBesideTheHarness(t *testing.T) {
	root := t.TempDir()
	const page = "prose\n<!-- bench:a -->\nstale\n<!-- /bench:a -->\n<!-- bench:b -->\nkept\n<!-- /bench:b -->\n"
	if err := errors.Join(os.Mkdir(filepath.Join(root, "docs"), 0o700), os.WriteFile(filepath.Join(root, pagePath), []byte(page), 0o600)); err != nil {
		t.Fatal(err)
	}
	table := func(cell string) []harness.Table {
		return []harness.Table{{Header: []string{"h"}, Rows: [][]string{{cell}}}}
	}
	report := &harness.Report{Headline: table("fresh"), Tables: table("detail"), Figure: &chart.Figure{Title: "Chart"}}
	for _, section := range []string{"a", "a", "unmarked"} {
		if err := (result{Section: section, Failures: []string{"hung"}, Report: report}).record(root); err != nil {
			t.Fatal(err)
		}
	}
	for file, counts := range map[string]map[string]int{
		pagePath:                     {"prose": 1, "stale": 0, "fresh": 1, "detail": 0, "kept": 1, "(charts/a.svg)": 1, "(../bench/recorded/a.md)": 1, "left out: 1": 1},
		recordedDir + "/a.md":        {"fresh": 0, "detail": 1, "- hung": 1, "(../../docs/charts/a.svg)": 1},
		recordedDir + "/unmarked.md": {"detail": 1},
		chartsDir + "/a.svg":         {"<title>Chart": 1},
	} {
		text, err := os.ReadFile(filepath.Join(root, file))
		if err != nil {
			t.Fatal(err)
		}
		for part, want := range counts {
			if got := strings.Count(string(text), part); got != want {
				t.Errorf("%s has %q %d times, want %d:\n%s", file, part, got, want, text)
			}
		}
	}
}

func TestRecordCanFillEveryPlaceOnThePerformancePage(t *testing.T) {
	text, err := os.ReadFile(filepath.Join("..", pagePath))
	if err != nil {
		t.Fatal(err)
	}
	page := string(text)
	places := strings.Count(page, "<!-- bench:")
	for _, s := range sections {
		page = replaceMarked(page, s.Name, "\x00")
	}
	if filled := strings.Count(page, "\x00"); filled != places || places == 0 {
		t.Errorf("%d of %d places were filled", filled, places)
	}
}
