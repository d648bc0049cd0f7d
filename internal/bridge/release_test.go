package bridge

import (
	"flag"
	"os"
	"slices"
	"strings"
	"testing"
)

var update = flag.Bool("update", false, "rewrite fields.txt for the fasthttp in this build")

// When this fails for a new release, see to each field that it names in Begin, Reset and
// fill. Then run it with -update, and add the release to TestedReleases.
func TestThisFasthttpHasTheKnownFields(t *testing.T) {
	if *update {
		knownFields = strings.Join(listFields(), "\n") + "\n"
		if err := os.WriteFile("fields.txt", []byte(knownFields), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	for _, change := range changedFields(strings.FieldsFunc(knownFields, isLineEnd), listFields()) {
		t.Error(change)
	}
}

func TestNestedAndPrivateFieldsAreListed(t *testing.T) {
	for _, want := range []string{"Server.Name string", "RequestCtx.connID uint64", "header.noHTTP11 bool", "argsKV.noValue bool"} {
		if !slices.Contains(listFields(), want) {
			t.Errorf("%s is not listed", want)
		}
	}
}

func TestTheRequiredReleaseIsTestedAndInTheReadme(t *testing.T) {
	tested := strings.Fields(TestedReleases)
	oldest, newest := tested[0], tested[len(tested)-1]
	for path, want := range map[string]string{"go.mod": fasthttpPath + " " + newest, "README.md": oldest + " to " + newest} {
		if text, err := os.ReadFile("../../" + path); !strings.Contains(string(text), want) {
			t.Errorf("%s does not say %q (%v)", path, want, err)
		}
	}
}
