package config

import (
	"cmp"
	"slices"
	"strings"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/listen"
)

// This file catches settings that are valid one by one, but do not do what their
// author evidently meant. A slip that would put the demo routes in place of a
// service is an error. Any other draws a warning that says what is in force.

// suspicions are noted while reading, and judged once every source is in.
type suspicions struct {
	// lostContent are the places that name a root or backends to no effect.
	lostContent []lostContent
	blanks      []blank
}

type lostContent struct {
	at  origin
	fix string
}

// blank is a key with no value.
type blank struct {
	server string
	set    setting
	at     origin
}

const instead = "the demo routes would be served instead"

// chooseContent lets a root and backends work together if one source gives both.
// Otherwise the stronger source says what the server is for.
func (r *report) chooseContent(s *Server) {
	if s.Root == "" || !s.Proxies() {
		return
	}
	const replaces = "replaces %s from the %s; to have both, give both in the same way"
	switch root, backends := s.origin("root"), s.origin("proxy.backends"); {
	case root.source > backends.source:
		r.warn(root, replaces, "the backends", backends.source)
		s.Proxy.Backends = nil
		delete(s.origins, "proxy.backends")
	case root.source < backends.source:
		r.warn(backends, replaces, "the root", root.source)
		s.Root = ""
		delete(s.origins, "root")
	}
}

func (r *report) checkSlips(inv *Invocation, servers []Server) {
	for i := range servers {
		s := &servers[i]
		if s.ServesDemo() {
			r.checkDemo(inv, s)
		}
		if at := s.origin("tls.cert"); !s.TLS() && at.source > fromFile {
			r.warn(at, "is empty, so TLS is off")
		}
		r.checkUnused(servers, s)
		for _, b := range r.blanks {
			if b.server == s.Name {
				r.warn(b.at, "has no value; in force: %s", cmp.Or(join(b.set.bind(s)), "none"))
			}
		}
	}
	for _, lost := range r.lostContent {
		if slices.ContainsFunc(servers, func(s Server) bool { return s.ServesDemo() }) {
			r.fail(lost.at, "is outside every server, and %s; %s", instead, lost.fix)
		} else {
			r.warn(lost.at, "is outside every server, and has no effect; %s", lost.fix)
		}
	}
}

// checkDemo looks for signs that a server was meant to have content. An empty
// root in a file is none, since --check prints that.
func (r *report) checkDemo(inv *Invocation, s *Server) {
	const empty = "is empty, and " + instead + "; is a variable unset?"
	if inv.emptyFile {
		r.fail(origin{fromFlag, "--config"}, empty)
	}
	if _, listed := s.origins[""]; !listed && inv.File != "" {
		r.warn(origin{fromFile, inv.File}, "lists no server, so the demo routes are served")
	}
	for _, key := range []string{"root", "proxy.backends"} {
		set, _ := settingFor(key)
		_, exported := inv.variables[set.variable()]
		switch at := s.origin(key); {
		case at.source > fromFile:
			r.fail(at, empty)
		case exported:
			r.warn(origin{fromEnvironment, set.variable()}, "is empty, so the demo routes are served")
		case at.source == fromFile && key != "root":
			r.warn(at, "is empty, so the demo routes are served")
		}
	}
	if i := slices.IndexFunc(s.Listen, listen.Address.IsPublic); i >= 0 {
		r.warn(s.origin("listen"), "%s "+DemoIsPublic, s.Listen[i])
	}
}

// DemoIsPublic follows an address in a warning.
const DemoIsPublic = "serves the demo routes to other machines, which can keep the CPU busy through them; give --root or --proxy"

// checkUnused warns of settings that need something that s does not have.
func (r *report) checkUnused(servers []Server, s *Server) {
	defaults := defaultServer(s.Name)
	for _, set := range settings {
		at, lacking := s.origin(set.key), s.lacks(set)
		switch {
		case lacking == "" || at.source == fromDefault || at == s.origin("max_body_bytes"):
		case at.source == fromFile && join(set.bind(s)) == join(set.bind(&defaults)): // as --check prints it
		case at.source > fromFile && slices.ContainsFunc(servers, func(other Server) bool { return other.lacks(set) == "" }):
		default:
			r.warn(at, "has no effect without %s (content: %s)", lacking, s.Content())
		}
	}
}

// lacks names what set needs, if s does not have it.
func (s *Server) lacks(set setting) string {
	switch {
	case !s.Proxies() && set.isForProxying() && set.key != "proxy.backends":
		return "a backend"
	case s.Root == "" && slices.Contains(fileKeys, set.key):
		return "a root"
	case s.Admission.MaxRequests == 0 && s.Admission.TargetLatency == 0 && slices.Contains(priorityKeys, set.key):
		return "max_requests or target_latency"
	}
	return ""
}

// Content says what the server serves.
func (s *Server) Content() string {
	switch {
	case s.ServesDemo():
		return "demo routes"
	case s.Root == "":
		return strings.Join(s.Proxy.Backends, ",")
	}
	return strings.Join(append([]string{s.Root}, s.Proxy.Backends...), ",")
}
