// Package peer starts the servers that the benchmarks compare.
package peer

import (
	"context"
	"fmt"
	"net"
	"slices"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/proc"
)

// Peer is a server that can be started any number of times.
type Peer struct {
	Name string // in tables, and for --peers

	pkg    string // the main package to build, if any
	binary string // runs in place of the package
	launch func(ctx context.Context, env *harness.Env, s Setup) (*proc.Process, error)
	args   []string
}

// Setup is what one start of a peer needs to know.
type Setup struct {
	CPUs    proc.CPUs    // empty means the Env's ServerCPUs
	Backend string       // the address that it calls or proxies to
	Root    string       // the folder whose files it serves
	Cert    *Certificate // if set, it serves TLS
	HTTP2   bool         // it speaks HTTP/2, if it can
	Profile string       // where a peer that CanProfile writes its CPU profile on SIGTERM
}

// The peers.
var (
	Fastserve = Peer{Name: "fastserve", pkg: servers + "fastserve"}
	Fasthttp  = Peer{Name: "fasthttp", pkg: servers + "fasthttp"}
	NetHTTP   = Peer{Name: "net/http", pkg: servers + "nethttp"}
	Nbio      = Peer{Name: "nbio", pkg: servers + "nbio"}
	Hertz     = Peer{Name: "hertz", pkg: servers + "hertz"}
	Floor     = Peer{Name: "floor", pkg: servers + "floor"}
	Fiber     = Peer{Name: "fiber", pkg: servers + "fiber"}
	Nginx     = Peer{Name: "nginx", launch: startNginx}
	H2O       = Peer{Name: "h2o", launch: startH2O}
	Proxy     = Peer{Name: "fastserve", pkg: CommandPackage, launch: startProxy} // the fastserve command in front of the backend
	Files     = Peer{Name: "fastserve", pkg: CommandPackage, launch: startFiles} // the fastserve command serving the root
)

const servers = "bench/servers/"

// CommandPackage is the fastserve command, for Env.Serve and Env.Build.
const CommandPackage = "cmd/fastserve"

// Own returns the user's own server: a shell command that listens on 127.0.0.1:$PORT.
func Own(command string) Peer {
	return Peer{Name: "yours", launch: func(ctx context.Context, _ *harness.Env, s Setup) (*proc.Process, error) {
		addr, err := proc.FreeAddr()
		if err != nil {
			return nil, err
		}
		_, port, err := net.SplitHostPort(addr)
		if err != nil {
			return nil, err
		}
		return proc.Start(ctx, proc.Spec{Args: []string{"sh", "-c", command}, Env: []string{"PORT=" + port}, CPUs: s.CPUs, Addr: addr})
	}}
}

// Old returns the peer as another build of bench/servers/fastserve runs it, with the same flags.
// It reports false if there is no such build, or if the peer is another program.
func (p Peer) Old(binary string) (Peer, bool) {
	p.Name, p.binary = "old", binary
	return p, binary != "" && p.pkg == Fastserve.pkg
}

// With returns the peer with more flags.
func (p Peer) With(args ...string) Peer {
	p.args = slices.Concat(p.args, args)
	return p
}

// As returns the peer under another name.
func (p Peer) As(name string) Peer {
	p.Name = name
	return p
}

// Label is the peer's name for readers, which says that the floor is no real server.
func (p Peer) Label() string {
	if p.Name == Floor.Name {
		return "floor (no parsing)"
	}
	return p.Name
}

// CanProfile reports whether the peer honours Setup.Profile.
func (p Peer) CanProfile() bool { return p.launch == nil }

// Build builds the peer, if it needs that. Start does so too, but a run's time limit has no room for it.
func (p Peer) Build(ctx context.Context, env *harness.Env) error {
	if p.pkg == "" {
		return nil
	}
	_, err := env.Build(ctx, p.pkg)
	return err
}

// Start starts the peer on a free loopback port. The caller must stop the process.
func (p Peer) Start(ctx context.Context, env *harness.Env, s Setup) (*proc.Process, error) {
	if len(s.CPUs) == 0 {
		s.CPUs = env.ServerCPUs
	}
	if p.launch != nil {
		return p.launch(ctx, env, s)
	}
	args := append([]string{"--backend", s.Backend, "--cpuprofile", s.Profile}, p.args...)
	if s.Cert != nil {
		args = append(args, "--tls-cert", s.Cert.CertFile, "--tls-key", s.Cert.KeyFile)
	}
	if s.HTTP2 {
		args = append(args, "--http2")
	}
	if p.binary != "" {
		return harness.ServeBinary(ctx, s.CPUs, p.binary, args...)
	}
	return env.ServeOn(ctx, s.CPUs, p.pkg, args...)
}

func startFiles(ctx context.Context, env *harness.Env, s Setup) (*proc.Process, error) {
	return env.ServeOn(ctx, s.CPUs, CommandPackage, "--root", s.Root)
}

func startProxy(ctx context.Context, env *harness.Env, s Setup) (*proc.Process, error) {
	return env.ServeOn(ctx, s.CPUs, CommandPackage, "--proxy", "http://"+s.Backend)
}

// Choose returns the peers that have one of the names, or all of them if there are no names.
func Choose(peers []Peer, names []string) []Peer {
	return slices.DeleteFunc(slices.Clone(peers), func(p Peer) bool {
		return len(names) > 0 && !slices.Contains(names, p.Name)
	})
}

// CheckNames returns an error if one of the names belongs to none of the peers.
func CheckNames(peers []Peer, names []string) error {
	var known []string
	for _, p := range peers {
		if !slices.Contains(known, p.Name) {
			known = append(known, p.Name)
		}
	}
	for _, name := range names {
		if !slices.Contains(known, name) {
			return fmt.Errorf("no peer %q runs here: choose from %q", name, known)
		}
	}
	return nil
}
