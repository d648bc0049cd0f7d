// Tally reads the events of several runs of `go test -json`. It prints a line for each
// package, the output of whatever failed, and then the totals. It fails if anything did.
//
// Each run is followed by an event of the caller's: "end", or "abort" if go test failed.
package main

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
)

func main() {
	if !summarise(os.Stdin, os.Stdout) {
		os.Exit(1)
	}
}

// An event is described by `go doc cmd/test2json`.
type event struct {
	Action, Package, Test, Output string
	Elapsed                       float64
}

type tally struct {
	out     io.Writer
	running map[string]map[string][]byte // output by package and test; the package's own is under ""

	passed, skipped int
	failures        []string
	failedBefore    int // len(failures) when this run began
}

func summarise(in io.Reader, out io.Writer) (ok bool) {
	t := tally{out: out, running: map[string]map[string][]byte{}}
	for lines := bufio.NewReader(in); ; {
		line, err := lines.ReadBytes('\n')
		if e := (event{}); json.Unmarshal(line, &e) == nil {
			t.take(e)
		} else {
			_, _ = out.Write(line)
		}
		if err != nil {
			break
		}
	}
	fmt.Fprintln(out)
	for _, name := range t.failures {
		fmt.Fprintln(out, "FAIL", name)
	}
	if t.skipped > 0 {
		fmt.Fprintln(out, t.skipped, "skipped")
	}
	fmt.Fprintf(out, "%d passed, %d failed\n", t.passed, len(t.failures))
	return len(t.failures) == 0
}

func (t *tally) take(e event) {
	switch e.Action {
	case "build-output":
		fmt.Fprint(t.out, e.Output)
	case "output":
		if t.running[e.Package] == nil {
			t.running[e.Package] = map[string][]byte{}
		}
		if !strings.HasPrefix(e.Output, "=== ") { // which only says whose turn it is
			t.running[e.Package][e.Test] = append(t.running[e.Package][e.Test], e.Output...)
		}
	case "pass", "skip", "fail":
		if e.Test == "" {
			t.endPackage(e)
		} else {
			t.endTest(e)
		}
	case "end", "abort":
		if e.Action == "abort" && len(t.failures) == t.failedBefore {
			t.failures = append(t.failures, e.Package)
		}
		t.failedBefore = len(t.failures)
	}
}

func (t *tally) endTest(e event) {
	switch e.Action {
	case "pass":
		t.passed++
	case "skip":
		t.skipped++
	default:
		t.fail(e.Package, e.Test)
	}
	delete(t.running[e.Package], e.Test)
}

func (t *tally) endPackage(e event) {
	defer delete(t.running, e.Package)
	if e.Action == "pass" {
		fmt.Fprintf(t.out, "ok    %s %.1fs\n", e.Package, e.Elapsed)
	}
	if e.Action != "fail" {
		return
	}
	// A crash or a timeout leaves tests unfinished, and its report is the output of one of them.
	for _, test := range slices.Sorted(maps.Keys(t.running[e.Package])) {
		if test != "" {
			_, _ = t.out.Write(t.running[e.Package][test])
		}
	}
	if slices.ContainsFunc(t.failures[t.failedBefore:], func(name string) bool { return strings.HasPrefix(name, e.Package+" ") }) {
		_, _ = t.out.Write(t.running[e.Package][""])
	} else {
		t.fail(e.Package, "")
	}
}

func (t *tally) fail(pkg, test string) {
	_, _ = t.out.Write(t.running[pkg][test])
	t.failures = append(t.failures, strings.TrimSpace(pkg+" "+test))
}
