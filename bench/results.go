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

// Where record writes, from the repository's root.
const (
	pagePath    = "docs/performance.md"
	chartsDir   = "docs/charts"
	recordedDir = "bench/recorded"
)

// result is a section's report with the circumstances of its run.
type result struct {
	Section  string          `json:"section"`
	Time     time.Time       `json:"time"`
	Machine  harness.Machine `json:"machine"`
	Command  string          `json:"command"`
	Failures []string        `json:"failures,omitempty"`
	*harness.Report
}

// full returns the whole result as Markdown, with a link to its chart in chartDir.
func (r result) full(chartDir string) string {
	text := fmt.Sprintf("# %s\n\n%s", r.Section, harness.Markdown(r.Tables))
	if len(r.Failures) > 0 {
		text += "\nThese runs failed, and are left out:\n\n- " + strings.Join(r.Failures, "\n- ") + "\n"
	}
	return text + r.chartLink(chartDir) + fmt.Sprintf("\nMeasured with `%s` on %s.\n%s.\n",
		r.Command, r.Machine.Hardware, strings.Join(r.Machine.Versions, ", "))
}

// headline returns the result's part of the performance page.
func (r result) headline() string {
	text := r.chartLink("charts") + fmt.Sprintf("\n[Full results](../%s/%s.md), measured on %s.", recordedDir, r.Section, r.Machine.Hardware)
	if len(r.Failures) > 0 {
		text += fmt.Sprintf(" Runs that failed and are left out: %d.", len(r.Failures))
	}
	return strings.TrimSpace(harness.Markdown(r.Headline)+text) + "\n"
}

func (r result) chartLink(dir string) string {
	if r.Figure == nil {
		return ""
	}
	return fmt.Sprintf("\n![%s](%s)\n", r.Figure.Title, filepath.Join(dir, r.Section+".svg"))
}

// save writes the result to dir as Markdown, JSON and SVG.
func (r result) save(dir string) error {
	data, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	return errors.Join(r.write(dir, ".md", []byte(r.full("."))), r.write(dir, ".json", append(data, '\n')), r.saveChart(dir))
}

func (r result) saveChart(dir string) error {
	if r.Figure == nil {
		return nil
	}
	return r.write(dir, ".svg", r.Figure.SVG())
}

func (r result) write(dir, extension string, data []byte) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, r.Section+extension), data, 0o644)
}

// record replaces the section's full results and its chart in the repository,
// and its headline if the performance page has a place for that.
func (r result) record(root string) error {
	path := filepath.Join(root, pagePath)
	page, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return errors.Join(
		r.write(filepath.Join(root, recordedDir), ".md", []byte(r.full("../../"+chartsDir))),
		r.saveChart(filepath.Join(root, chartsDir)),
		os.WriteFile(path, []byte(replaceMarked(string(page), r.Section, r.headline())), 0o644),
	)
}

// replaceMarked replaces what stands between a name's two markers, if the page has them.
func replaceMarked(page, name, text string) string {
	begin, end := "<!-- bench:"+name+" -->", "<!-- /bench:"+name+" -->"
	before, rest, _ := strings.Cut(page, begin)
	_, after, ok := strings.Cut(rest, end)
	if !ok {
		return page
	}
	return before + begin + "\n\n" + text + "\n" + end + after
}
