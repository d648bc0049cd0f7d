package config

import (
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/certs"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/listen"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/proxy"
)

// origin returns where a setting was given, or else where its server was.
func (s *Server) origin(key string) origin {
	if at, given := s.origins[key]; given {
		return at
	}
	if at, listed := s.origins[""]; listed {
		return origin{fromDefault, at.place + "." + key}
	}
	return origin{fromDefault, key}
}

func (s *Server) given(key string) bool { return s.origin(key).source != fromDefault }

// reconcile settles and checks what depends on more than one setting.
func (r *report) reconcile(servers []Server) {
	for i := range servers {
		s := &servers[i]
		r.chooseContent(s)
		shareBodyLimit(s)
		r.checkPairs(s)
		r.checkPriorities(s)
	}
	for _, key := range processKeys {
		r.shareSetting(servers, key)
	}
	r.checkAddresses(servers)
}

// shareBodyLimit makes a body limit hold whatever the content is. Its default
// does not, being there to save memory, which a streamed body does not use.
func shareBodyLimit(s *Server) {
	if limit := s.origin("max_body_bytes"); limit.source > s.origin("proxy.max_body_size").source {
		s.Proxy.MaxBodySize, s.origins["proxy.max_body_size"] = s.MaxBodyBytes, limit
	}
}

func (r *report) checkPairs(s *Server) {
	switch {
	case s.TLSCert != "" && s.TLSKey == "":
		r.fail(s.origin("tls.cert"), "needs its key; give --tls-key or tls.key too")
	case s.TLSCert == "" && s.TLSKey != "":
		r.fail(s.origin("tls.key"), "needs its certificate; give --tls-cert or tls.cert too")
	case s.H2C && !s.HTTP2:
		r.warn(s.origin("http2.h2c"), "has no effect while http2.enabled is false")
	case s.TLS() && s.H2C:
		r.warn(s.origin("http2.h2c"), "has no effect with TLS, which offers HTTP/2 anyway")
	}
	for _, key := range []string{"connection_lifecycle.max_age", "connection_lifecycle.max_request_count"} {
		if at := s.origin(key); !s.policyEnabled && at.source > s.origin("connection_lifecycle.enabled").source {
			r.warn(at, "has no effect while connection_lifecycle.enabled is false")
		}
	}
}

func (r *report) checkPriorities(s *Server) {
	for _, pattern := range s.CriticalPaths {
		if slices.Contains(s.SheddablePaths, pattern) {
			r.fail(s.origin("concurrency.critical_paths"), "%s is sheddable too; keep it in one list", pattern)
		}
	}
}

// shareSetting gives every server the value that any of them has for key.
func (r *report) shareSetting(servers []Server, key string) {
	first := slices.IndexFunc(servers, func(s Server) bool { return s.given(key) })
	if first < 0 {
		return
	}
	set, _ := settingFor(key)
	shared, at := set.bind(&servers[first]), servers[first].origin(key)
	for i := range servers {
		s := &servers[i]
		if v := set.bind(s); !s.given(key) {
			r.apply(s, key, v, shared.texts(), at)
		} else if join(v) != join(shared) {
			r.fail(s.origin(key), "holds for the whole process, and server %s has another; give it once", servers[first].Name)
		}
	}
}

func (r *report) checkAddresses(servers []Server) {
	var taken []listen.Address
	var owners []string
	claim := func(a listen.Address, owner string, at origin) {
		if i := slices.IndexFunc(taken, a.Overlaps); i >= 0 {
			r.fail(at, "%s is already taken by server %s; choose another address", a, owners[i])
		}
		taken, owners = append(taken, a), append(owners, owner)
	}
	for i := range servers {
		s := &servers[i]
		switch at := s.origin("listen"); {
		case len(servers) > 1 && at.source > fromFile:
			r.fail(at, "cannot hold for all %d servers; give each its listen in the file", len(servers))
		case len(s.Listen) == 0 || len(s.Listen) > maxAddresses:
			r.fail(at, "needs from 1 to %d addresses, like 127.0.0.1:8080", maxAddresses)
		default:
			for _, a := range s.Listen {
				claim(a, s.Name, at)
			}
		}
	}
	if s := &servers[0]; s.admin != nil {
		claim(*s.admin, "", s.origin("admin"))
	}
}

const maxAddresses = 64

// checkFiles tries the files that s names, as starting it would.
func (r *report) checkFiles(s *Server) {
	if s.Root != "" {
		if root, err := os.OpenRoot(s.Root); err != nil {
			r.fail(s.origin("root"), "%v; name a directory that this user may read", err)
		} else {
			r.checkFallback(s, root)
			root.Close()
		}
	}
	if s.TLS() {
		if _, err := certs.Load(s.TLSCert, s.TLSKey); err != nil {
			key := "tls.cert"
			if !strings.Contains(err.Error(), s.TLSCert) {
				key = "tls.key"
			}
			r.fail(s.origin(key), "%v", err)
		}
	}
	if s.Proxies() {
		if fault, ok := errors.AsType[*proxy.ConfigError](s.Proxy.Validate()); ok {
			r.fail(s.origin("proxy."+fault.Key), "%v", fault.Err)
		}
	}
}

func (r *report) checkFallback(s *Server, root *os.Root) {
	if s.Fallback == "" {
		return
	}
	if info, err := root.Stat(s.Fallback); err != nil || !info.Mode().IsRegular() {
		r.fail(s.origin("fallback_file"), "%s has no file %s; name one below the root, like index.html", s.Root, s.Fallback)
	}
}
