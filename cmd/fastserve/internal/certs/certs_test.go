package certs

import (
	"bytes"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/fastserve/fastserve/internal/test/testcert"
)

func rewrite(t *testing.T, from, to string, change func(string) string) {
	t.Helper()
	data, err := os.ReadFile(from)
	if err == nil {
		err = os.WriteFile(to, []byte(change(string(data))), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
}

func TestErrorsNameTheFileAtFault(t *testing.T) {
	t.Chdir(t.TempDir())
	testcert.Write(t, "a.crt", "a.key", "a")
	testcert.Write(t, "b.crt", "b.key", "b")
	rewrite(t, "a.crt", "cut.crt", func(s string) string { return s + s[:100] })
	rewrite(t, "a.key", "text.key", strings.ToLower)
	for _, tc := range [][3]string{
		{"a.crt", "missing.key", "open missing.key"},
		{"a.crt", "b.key", "a.crt with key b.key: tls: private key does not match"},
		{"a.crt", "text.key", "text.key is not a whole PEM file"},
		{"cut.crt", "a.key", "cut.crt ends in the middle"},
	} {
		if _, err := Load(tc[0], tc[1]); err == nil || !strings.Contains(err.Error(), tc[2]) {
			t.Errorf("got %v, want %q", err, tc[2])
		}
	}
}

func TestAFileSavedOnWindowsLoads(t *testing.T) {
	t.Chdir(t.TempDir())
	testcert.Write(t, "crt", "key", "a")
	rewrite(t, "crt", "crt", func(s string) string { return "\uFEFF" + strings.ReplaceAll(s, "\n", "\r\n") })
	if _, err := Load("crt", "key"); err != nil {
		t.Error(err)
	}
}

func TestABadRenewalKeepsTheOldCertificateAndIsLoggedOnce(t *testing.T) {
	t.Chdir(t.TempDir())
	testcert.Write(t, "crt", "key", "old")
	k, err := Load("crt", "key")
	if err != nil {
		t.Fatal(err)
	}
	var logged bytes.Buffer
	expect := func(polls int, name string, alarms int) {
		t.Helper()
		for range polls {
			k.poll(slog.New(slog.NewTextHandler(&logged, nil)))
		}
		cert, _ := k.GetCertificate(nil)
		if got := cert.Leaf.Subject.CommonName; got != name || strings.Count(logged.String(), "does not match") != alarms {
			t.Fatalf("serving %s, want %s and %d alarms; log:\n%s", got, name, alarms, &logged)
		}
	}
	testcert.Write(t, "crt", "new.key", "new")
	expect(1, "old", 0) // the key may be on its way
	expect(5, "old", 1)
	if err := os.Rename("new.key", "key"); err != nil {
		t.Fatal(err)
	}
	expect(1, "new", 1)
}
