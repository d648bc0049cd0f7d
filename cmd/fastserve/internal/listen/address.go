// Package listen opens the command's sockets, or takes them over from systemd,
// and explains in an operator's terms why that failed. It does not know what
// is served on them.
package listen

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"unicode"
)

const unixPrefix = "unix:"

// Address is a place to listen: host:port or unix:PATH.
type Address struct {
	Path string // of a Unix socket; the other fields are then unset
	Host string // empty for every interface
	Port uint16 // 0 lets the system choose
}

// ParseAddress reads host:port, [IPv6]:port, :port or unix:PATH. It looks no name up.
func ParseAddress(s string) (Address, error) {
	if path, ok := strings.CutPrefix(s, unixPrefix); ok {
		if strings.HasPrefix(path, "///") { // the URL form, as Docker writes it
			path = path[2:]
		}
		if path == "" {
			return Address{}, errors.New("unix: needs a path, like unix:/run/fastserve.sock")
		}
		return Address{Path: path}, nil
	}
	host, port, err := net.SplitHostPort(s)
	if err != nil || strings.ContainsFunc(host, notInHost) || strings.HasPrefix(port, "//") {
		return Address{}, fmt.Errorf("%q is not an address: %s", s, addressAdvice(s))
	}
	n, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return Address{}, fmt.Errorf("%q: the port must be a number from 0 to 65535", s)
	}
	if host == "*" {
		host = ""
	}
	if host+":" == unixPrefix {
		return Address{}, fmt.Errorf("%q is not an address: write unix:PATH for a Unix socket", s)
	}
	return Address{Host: host, Port: uint16(n)}, nil
}

func notInHost(r rune) bool {
	return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(".:-_%*", r)
}

func addressAdvice(s string) string {
	if _, err := strconv.ParseUint(s, 10, 16); err == nil {
		return fmt.Sprintf("write 127.0.0.1:%s for this machine only, or :%s for every interface", s, s)
	}
	if _, rest, ok := strings.Cut(s, "://"); ok {
		return "leave the scheme out, as in " + strings.TrimSuffix(rest, "/")
	}
	if strings.HasPrefix(s, "/") || strings.HasPrefix(s, "./") {
		return "write " + unixPrefix + s + " for a Unix socket"
	}
	return "write it like 127.0.0.1:8080, [::1]:8080, :8080 or unix:/run/fastserve.sock"
}

// String returns the form that ParseAddress reads.
func (a Address) String() string {
	if a.Path != "" {
		return unixPrefix + a.Path
	}
	return net.JoinHostPort(a.Host, strconv.Itoa(int(a.Port)))
}

// Overlaps reports whether a and b certainly cannot both be bound.
func (a Address) Overlaps(b Address) bool {
	if a.Path != "" || b.Path != "" {
		return a.Path == b.Path
	}
	return a.Port != 0 && a.Port == b.Port && (a.Host == b.Host || a.Host == "" || b.Host == "")
}

// IsPublic reports whether other machines may be able to reach a.
func (a Address) IsPublic() bool {
	return a.Path == "" && a.Host != "localhost" && !net.ParseIP(a.Host).IsLoopback()
}

// Describe returns where ln listens: a URL, or unix:PATH.
func Describe(ln net.Listener, scheme string) string {
	if ln.Addr().Network() == "unix" {
		return unixPrefix + ln.Addr().String()
	}
	return scheme + "://" + ln.Addr().String()
}
