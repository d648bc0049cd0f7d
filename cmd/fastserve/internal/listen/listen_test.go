//go:build linux

package listen

import (
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
)

func open(t *testing.T, a Address, reusePort bool) net.Listener {
	t.Helper()
	ln, err := Open(a, reusePort)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { ln.Close() })
	return ln
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got error %v, want one with %q", err, text)
	}
}

func TestAddressesReadInEveryForm(t *testing.T) {
	for text, want := range map[string]Address{
		"127.0.0.1:80":       {Host: "127.0.0.1", Port: 80},
		"localhost:0":        {Host: "localhost"},
		"[::1]:80":           {Host: "::1", Port: 80},
		":80":                {Port: 80},
		"*:80":               {Port: 80},
		"unix:/run/a.sock":   {Path: "/run/a.sock"},
		"unix:///run/a.sock": {Path: "/run/a.sock"},
	} {
		got, err := ParseAddress(text)
		if again, _ := ParseAddress(got.String()); err != nil || got != want || again != want {
			t.Errorf("%s: got %#v then %#v, error %v", text, got, again, err)
		}
	}
}

func TestBadAddressesComeWithAFix(t *testing.T) {
	for text, fix := range map[string]string{
		"8080":                   "127.0.0.1:8080 for this machine only",
		"http://localhost:8080/": "as in localhost:8080",
		"http://localhost":       "as in localhost",
		"/run/a.sock":            "unix:/run/a.sock",
		"::1:80":                 "[::1]:8080",
		"localhost:70000":        "0 to 65535",
		"unix:":                  "needs a path",
	} {
		_, err := ParseAddress(text)
		wantError(t, err, fix)
	}
}

func TestABusyPortIsExplained(t *testing.T) {
	a, _ := ParseAddress(open(t, Address{Host: "127.0.0.1"}, false).Addr().String())
	_, err := Open(a, false)
	wantError(t, err, "another program has port "+strconv.Itoa(int(a.Port)))
}

func TestReusePortLetsTwoListenersShareAPort(t *testing.T) {
	first := open(t, Address{Host: "127.0.0.1"}, true)
	a, _ := ParseAddress(first.Addr().String())
	if second := open(t, a, true); second.Addr().String() != first.Addr().String() {
		t.Errorf("listening on %s and %s", first.Addr(), second.Addr())
	}
}

func TestOnlyAStaleSocketFileIsReplaced(t *testing.T) {
	t.Chdir(t.TempDir()) // keeps the paths short
	a := Address{Path: "a.sock"}
	live := open(t, a, false).(*net.UnixListener)
	_, err := Open(a, false)
	wantError(t, err, "a running program")

	live.SetUnlinkOnClose(false)
	live.Close()
	open(t, a, false)

	if err := os.WriteFile("data", []byte("keep"), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err = Open(Address{Path: "data"}, false)
	wantError(t, err, "not a socket")
	if data, _ := os.ReadFile("data"); string(data) != "keep" {
		t.Errorf("the file now holds %q", data)
	}

	_, err = Open(Address{Path: filepath.Join("missing", "a.sock")}, false)
	wantError(t, err, "its directory must exist")
}

func TestSocketsMeantForAnotherProcessAreLeftAlone(t *testing.T) {
	t.Setenv("LISTEN_PID", strconv.Itoa(os.Getppid()))
	t.Setenv("LISTEN_FDS", "1")
	if sockets, err := Activated(); sockets != nil || err != nil {
		t.Errorf("got %v, %v", sockets, err)
	}
}
