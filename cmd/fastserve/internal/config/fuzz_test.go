package config

import (
	"bytes"
	"strings"
	"testing"

	"github.com/fastserve/fastserve/admission"
)

// FuzzFile checks that any file is either refused with its name and a line, or
// yields settings that the gate and the advisor accept and that survive being
// printed and read again.
func FuzzFile(f *testing.F) {
	f.Add(fixture(f))
	for _, seed := range []string{
		"",
		"httpserver: {default: {port: '80', timeout: {read: 0, idle: 1m 30s}}}",
		"\xff\xfeh\x00t\x00t\x00p\x00s\x00e\x00r\x00v\x00e\x00r\x00:\x00\r\x00\n\x00",
		"# caf\xe9\r\nhttpserver:\r\n  a:\r\n    root: ./www\r\n",
		"httpserver: &a\n  <<: *a\n  b: *a\n",
		"a: &a {port: 1}\n---\nhttpserver:\n  x: {<<: [*a, *a], listen: 'unix:x'}\n",
		"httpserver:\n\tdefault:\n    listen: [::1]:80\n",
		"httpserver: {default: {max_body_bytes: 1.5e3 KiB, connection_lifecycle: {jitter: 5%}}}",
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		c, r := assemble(t, string(data), nil)
		if len(r.errors) > 0 {
			for _, message := range r.errors {
				if !strings.HasPrefix(message, "f.yml:") {
					t.Errorf("no place in %q", message)
				}
			}
			return
		}
		for _, s := range c.Servers {
			if _, err := admission.New(s.Admission); err != nil {
				t.Error(err)
			}
			if err := s.Lifecycle().Validate(); err != nil {
				t.Error(err)
			}
		}
		var printed bytes.Buffer
		if err := c.WriteYAML(&printed); err != nil {
			t.Fatal(err)
		}
		again, r := assemble(t, printed.String(), nil)
		if len(r.errors) > 0 || len(again.Servers) != len(c.Servers) {
			t.Fatalf("%v from:\n%s", r.errors, &printed)
		}
		for i := range c.Servers {
			if _, changes := c.Servers[i].Reloaded(&again.Servers[i]); changes != nil {
				t.Errorf("%+v from:\n%s", changes, &printed)
			}
		}
	})
}
