package manual

import (
	"io/fs"
	"os"
	"strings"
	"testing"
)

func read(t *testing.T, name string) string {
	t.Helper()
	text, err := fs.ReadFile(os.DirFS(root), name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestEveryGoBlockCompiles(t *testing.T) {
	t.Parallel()
	c, count := newCompiler(t), 0
	for _, pattern := range []string{"*.md", "docs/*.md", "*/README.md"} {
		names, err := fs.Glob(os.DirFS(root), pattern)
		if err != nil || len(names) == 0 {
			t.Fatalf("nothing matches %s: %v", pattern, err)
		}
		for _, name := range names {
			page := read(t, name)
			count += len(blocks(page))
			if err := c.compile(name, page); err != nil {
				t.Error(err)
			}
		}
	}
	if count == 0 {
		t.Error("found no block")
	}
}

func TestTheReadmeShowsTheHelloExample(t *testing.T) {
	shown, example := blocks(read(t, "README.md")), read(t, "examples/hello/main.go")
	if len(shown) == 0 || shown[0].code != example {
		t.Errorf("the first Go block of README.md should be:\n%s", example)
	}
}

func TestABlockThatDoesNotCompileIsReportedAtItsLine(t *testing.T) {
	t.Parallel()
	const engine = "import \"github.com/fastserve/fastserve/engine\"\n"
	c := newCompiler(t)
	for _, test := range []struct {
		blocks []string
		want   string // empty if the page is good
	}{
		{[]string{engine + "srv, err := engine.New(s)", "engine.WithIdleTimeout(time.Minute)"}, ""},
		{[]string{"import \"github.com/VictoriaMetrics/metrics\"\nmetrics.NewSet()", "metrics.NewSet()"}, ""}, // not runtime/metrics
		{[]string{"engine.New(s)"}, "page.md:2: undefined: engine"},
		{[]string{engine + "\nengine.Old(s)"}, "page.md:4: undefined: engine.Old"},
		{[]string{engine + "engine.New(handler)"}, "page.md:3: cannot use handler"},
		{[]string{"srv.Shutdown()", "srv.Halt()"}, "page.md:5: srv.Halt undefined"},
		{[]string{"db.Close()"}, "page.md:2: undefined: db"},
		{[]string{"if {\n}"}, "page.md:2: missing condition"},
		{[]string{"import \"github.com/fastserve/fastserve/absent\"\nabsent.New()"}, "page.md:2: could not import"},
		{[]string{"package main\nfunc main() { time.Now() }"}, "page.md:3: undefined: time"},
		{[]string{"package main\nfunc main() { n := 1 }"}, "page.md:3: declared and not used"},
	} {
		page := "```go\n" + strings.Join(test.blocks, "\n```\n```go\n") + "\n```\n"
		err := c.compile("page.md", page)
		if (err == nil) != (test.want == "") || err != nil && !strings.HasPrefix(err.Error(), test.want) {
			t.Errorf("%s\ngot %v, want %q", page, err, test.want)
		}
	}
}
