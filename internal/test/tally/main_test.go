package main

import (
	"strings"
	"testing"
)

func TestEveryKindOfFailureIsShownAndCounted(t *testing.T) {
	const (
		passes = `{"Action":"output","Package":"p","Test":"A","Output":"quiet\n"}
{"Action":"pass","Package":"p","Test":"A"}
`
		speaks = `{"Action":"output","Package":"p","Test":"B","Output":"why\n"}` + "\n"
		fails  = `{"Action":"fail","Package":"p","Test":"B"}` + "\n"
		ends   = `{"Action":"fail","Package":"p"}` + "\n"
		aborts = `{"Action":"abort","Package":"go test"}` + "\n"
	)
	for name, c := range map[string]struct{ events, want string }{
		"none":        {passes + `{"Action":"pass","Package":"p","Elapsed":2}`, "ok    p 2.0s\n\n1 passed, 0 failed\n"},
		"a test":      {speaks + passes + fails + ends + aborts, "why\n\nFAIL p B\n1 passed, 1 failed\n"},
		"a crash":     {passes + speaks + ends + aborts, "why\n\nFAIL p\n1 passed, 1 failed\n"},
		"a build":     {`{"Action":"build-output","Output":"why\n"}` + "\n" + ends + aborts, "why\n\nFAIL p\n0 passed, 1 failed\n"},
		"a later run": {fails + ends + aborts + "why\n" + aborts, "why\n\nFAIL p B\nFAIL go test\n0 passed, 2 failed\n"},
	} {
		var out strings.Builder
		if ok := summarise(strings.NewReader(c.events), &out); out.String() != c.want || ok != (name == "none") {
			t.Errorf("%s: got %q and %v, want %q", name, &out, ok, c.want)
		}
	}
}
