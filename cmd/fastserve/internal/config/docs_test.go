package config

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"
)

func repoFile(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return decode(data)
}

func repoFiles(t *testing.T, pattern string) []string {
	t.Helper()
	names, err := filepath.Glob(pattern)
	if err != nil || len(names) == 0 {
		t.Fatalf("nothing matches %s: %v", pattern, err)
	}
	return names
}

const settingsPage = "../../../../docs/settings.md"

func TestTheReferenceTableMatchesTheCode(t *testing.T) {
	// Each row is cut down to the columns that the code can vouch for.
	var documented []string
	for line := range strings.Lines(repoFile(t, settingsPage)) {
		if cells := strings.Split(strings.ReplaceAll(line, "`", ""), " | "); strings.HasPrefix(line, "| `") && len(cells) == 7 && cells[1] != "" {
			documented = append(documented, strings.Join([]string{cells[0][2:], cells[1], cells[2], cells[4], cells[5]}, " "))
		}
	}
	defaults := defaultServer(defaultName)
	for i, s := range settings {
		reloads := map[effect]string{onReload: "yes", onRestart: "no"}[s.effect]
		want := strings.Join([]string{s.key, "--" + s.flag, s.variable(), cmp.Or(join(s.bind(&defaults)), "none"), reloads}, " ")
		if i >= len(documented) || documented[i] != want {
			t.Fatalf("row %d should say: %s", i+1, want)
		}
	}
	equal(t, len(documented), len(settings))
}

func TestTheReferenceNamesExactlyTheEnginesOptions(t *testing.T) {
	names := func(text, pattern string) map[string]bool {
		found := map[string]bool{}
		for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
			found[m[1]] = true
		}
		return found
	}
	var source string
	for _, name := range repoFiles(t, "../../../../engine/*.go") {
		if !strings.HasSuffix(name, "_test.go") {
			source += repoFile(t, name)
		}
	}
	equal(t, names(repoFile(t, settingsPage), "`(With[A-Z]\\w*)"), names(source, `(?m)^func (With\w+)\(`))
}

func TestEverySampleInTheDocsIsValid(t *testing.T) {
	samples := 0
	for _, name := range repoFiles(t, "../../../../docs/*.md") {
		for _, m := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(repoFile(t, name), -1) {
			if !strings.Contains(m[1], topKey+":") {
				continue
			}
			samples++
			if _, r := assemble(t, m[1], nil); len(r.errors)+len(r.warnings) > 0 {
				t.Errorf("%s: %q %q", name, r.errors, r.warnings)
			}
		}
	}
	if samples == 0 {
		t.Error("found no sample")
	}
}

func TestTheKubernetesGracePeriodOutlastsItsDrain(t *testing.T) {
	var manifest struct { // the ConfigMap and the Deployment, laid over each other
		Data map[string]string
		Spec struct {
			Template struct {
				Spec struct {
					Grace int `yaml:"terminationGracePeriodSeconds"`
				}
			}
		}
	}
	for document := range strings.SplitSeq(repoFile(t, "../../../../scripts/deploy/kubernetes.yml"), "\n---\n") {
		if err := yaml.Unmarshal([]byte(document), &manifest); err != nil {
			t.Fatal(err)
		}
	}
	s := accept(t, manifest.Data["fastserve.yml"], nil)[0]
	grace := time.Duration(manifest.Spec.Template.Spec.Grace) * time.Second
	if s.Timeout.Drain == 0 || grace <= s.Timeout.Drain+s.Timeout.Shutdown {
		t.Errorf("a grace period of %v for %+v", grace, s.Timeout)
	}
}
