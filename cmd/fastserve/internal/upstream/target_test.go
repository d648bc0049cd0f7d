package upstream

import (
	"strings"
	"testing"
)

func TestEquivalentURLsNameOneTarget(t *testing.T) {
	for url, want := range map[string]string{
		"http://127.0.0.1:3000/": "http://127.0.0.1:3000",
		"HTTP://App.Test:80":     "http://app.test",
		"https://app.test:80":    "https://app.test:80",
		"unix:///run/app.sock":   "unix:/run/app.sock",
		"unix:app.sock":          "unix:app.sock",
		"https://[::1]":          "https://[::1]",
	} {
		if got, err := ParseTarget(url); err != nil || got.String() != want {
			t.Errorf("%s: %v, %v; want %s", url, got, err, want)
		}
	}
}

func TestABadURLIsExplained(t *testing.T) {
	for url, want := range map[string]string{
		"localhost:3000":                    "no scheme",
		"unix:":                             "needs a path",
		"/run/app.sock":                     "write unix:/run/app.sock",
		"http://unix:/run/app.sock:":        "write unix:/run/app.sock for",
		"unix:/" + strings.Repeat("x", 200): "at most",
		"ftp://app.test":                    "http or https",
		"http://:3000":                      "no host",
		"http://app.test:0":                 "port",
		"http://app.test:65536":             "port",
		"http://app.test:x":                 "port",
		"http://app.test/api":               "no path",
		"http://u:secret@a.test":            "no user",
	} {
		if _, err := ParseTarget(url); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: %v; want it to say %q", url, err, want)
		}
	}
}
