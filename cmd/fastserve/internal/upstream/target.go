package upstream

import (
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
	"syscall"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/listen"
)

// Target is where a backend listens. Equal Targets name the same backend.
type Target struct {
	Path string // of a Unix socket; the other fields are then unset
	TLS  bool
	Host string // a name or an IP address, without brackets
	Port uint16
}

// ParseTarget reads a URL of the form http[s]://host[:port], or unix:PATH.
func ParseTarget(rawURL string) (Target, error) {
	if strings.HasPrefix(rawURL, "unix:") {
		return parseSocketPath(rawURL)
	}
	if strings.HasPrefix(rawURL, "/") || strings.HasPrefix(rawURL, "./") {
		return Target{}, fmt.Errorf("%q has no scheme: write unix:%s for a Unix socket", rawURL, rawURL)
	}
	if !strings.Contains(rawURL, "://") {
		return Target{}, fmt.Errorf("%q has no scheme: write it like http://127.0.0.1:3000", rawURL)
	}
	u, err := url.Parse(rawURL)
	if err != nil {
		return Target{}, fmt.Errorf("%q is not a URL: %w", rawURL, errors.Unwrap(err))
	}
	t := Target{TLS: u.Scheme == "https", Host: strings.ToLower(u.Hostname())}
	switch {
	case u.Scheme != "http" && u.Scheme != "https":
		return Target{}, fmt.Errorf("%q: the scheme must be http or https", u.Redacted())
	case t.Host == "unix" && strings.HasSuffix(u.Host, ":"): // as nginx writes it
		return Target{}, fmt.Errorf("%q: write unix:%s for a Unix socket", u.Redacted(), strings.TrimSuffix(u.Path, ":"))
	case t.Host == "":
		return Target{}, fmt.Errorf("%q has no host: write it like http://127.0.0.1:3000", u.Redacted())
	case u.User != nil:
		return Target{}, fmt.Errorf("%q: a backend takes no user or password", u.Redacted())
	case u.Path != "" && u.Path != "/", u.RawQuery != "", u.Fragment != "":
		return Target{}, fmt.Errorf("%q: request targets are forwarded unchanged, so a backend takes no path or query", rawURL)
	}
	t.Port = t.defaultPort()
	if u.Port() != "" {
		port, err := strconv.ParseUint(u.Port(), 10, 16)
		if err != nil || port == 0 {
			return Target{}, fmt.Errorf("%q: the port must be from 1 to 65535", rawURL)
		}
		t.Port = uint16(port)
	}
	return t, nil
}

func parseSocketPath(s string) (Target, error) {
	const longest = len(syscall.RawSockaddrUnix{}.Path) - 1
	address, err := listen.ParseAddress(s)
	if err == nil && len(address.Path) > longest {
		err = fmt.Errorf("%q: a socket's path has at most %d bytes", s, longest)
	}
	return Target{Path: address.Path}, err
}

func (t Target) defaultPort() uint16 {
	if t.TLS {
		return 443
	}
	return 80
}

// Authority returns the backend's name as a Host header gives it.
func (t Target) Authority() string {
	if t.Path != "" {
		return "localhost"
	}
	authority := net.JoinHostPort(t.Host, strconv.Itoa(int(t.Port)))
	if t.Port == t.defaultPort() {
		return authority[:strings.LastIndexByte(authority, ':')]
	}
	return authority
}

// String returns the backend's URL, or unix:PATH.
func (t Target) String() string {
	if t.Path != "" {
		return listen.Address{Path: t.Path}.String()
	}
	if t.TLS {
		return "https://" + t.Authority()
	}
	return "http://" + t.Authority()
}
