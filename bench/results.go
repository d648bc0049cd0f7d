package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
)

// result is a section's report with the circumstances of its run.
type result struct {
	Section string          `json:"section"`
	Time    time.Time       `json:"time"`
	Machine harness.Machine `json:"machine"`
	Command string          `json:"command"`
	*harness.Report
}

// markdown returns the result's tables and, if it has a chart, a link to it in chartDir.
func (r result) markdown(chartDir string) string {
	text := r.Markdown()
	if r.Figure != nil {
		text += fmt.Sprintf("\n![%s](%s)\n", r.Figure.Title, filepath.Join(chartDir, r.Section+".svg"))
	}
	return text + fmt.Sprintf("\nMeasured with `%s` on %s.\n", r.Command, r.Machine.Hardware)
}

func (r result) versions() string { return strings.Join(r.Machine.Versions, ", ") + ".\n" }

// save writes the result to dir as Markdown, JSON and SVG.
func (r result) save(dir string) error {
	data, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	base := filepath.Join(dir, r.Section)
	return errors.Join(
		os.WriteFile(base+".md", []byte(r.markdown(".")+r.versions()), 0o644),
		os.WriteFile(base+".json", append(data, '\n'), 0o644),
		r.saveChart(dir),
	)
}

func (r result) saveChart(dir string) error {
	if r.Figure == nil {
		return nil
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, r.Section+".svg"), r.Figure.SVG(), 0o644)
}

// record replaces the result's part of performance.md, and its chart, in the docs folder.
func (r result) record(docs string) error {
	path := filepath.Join(docs, "performance.md")
	old, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	page, err := replaceMarked(string(old), r.Section, r.markdown("charts"))
	if err == nil {
		page, err = replaceMarked(page, "versions", r.versions())
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return errors.Join(r.saveChart(filepath.Join(docs, "charts")), os.WriteFile(path, []byte(page), 0o644))
}

// replaceMarked replaces what stands between a name's two markers.
func replaceMarked(page, name, text string) (string, error) {
	begin, end := "<!-- bench:"+name+" -->", "<!-- /bench:"+name+" -->"
	before, rest, _ := strings.Cut(page, begin)
	_, after, ok := strings.Cut(rest, end)
	if !ok {
		return "", fmt.Errorf("no part is marked with %s and %s", begin, end)
	}
	return before + begin + "\n\n" + text + "\n" + end + after, nil
}
