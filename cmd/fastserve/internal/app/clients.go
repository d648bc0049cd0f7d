package app

import (
	"bytes"
	"encoding/binary"
	"hash/fnv"
	"net/netip"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/config"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/proxy"
)

// trust puts c's trusted proxies in force.
func (s *server) trust(c *config.Server) error {
	peers, err := proxy.ParseTrustedPeers(c.Proxy.TrustedProxies)
	if err == nil {
		s.trusted.Store(&peers)
	}
	return err
}

// clientAddr returns the address of the request's sender, behind any trusted
// proxies. It is not valid for a client of a Unix socket that named none.
func (s *server) clientAddr(ctx *fasthttp.RequestCtx) netip.Addr {
	return s.trusted.Load().ClientAddr(ctx)
}

// gateConfig adds to the gate's settings how it tells clients and priorities apart.
func (s *server) gateConfig(c *config.Server) admission.Config {
	gate := c.Admission
	if len(c.Proxy.TrustedProxies) > 0 {
		gate.Client = func(ctx *fasthttp.RequestCtx) []byte { return clientKey(s.clientAddr(ctx)) }
	}
	if len(c.CriticalPaths)+len(c.SheddablePaths) > 0 { // or the gate would keep places for no one
		gate.Priority = priorities{c.CriticalPaths, c.SheddablePaths}.of
	}
	return gate
}

// clientKey takes an IPv6 client by its /64, all of which one subscriber has. The
// gate wants bytes and no allocation, so the address picks one of clientKeys.
func clientKey(addr netip.Addr) []byte {
	if !addr.IsValid() {
		return nil
	}
	id := addr.As16()
	if addr.Is6() {
		clear(id[8:])
	}
	hash := fnv.New32a()
	hash.Write(id[:])
	sum := hash.Sum32()
	return clientKeys[uint16(sum>>16^sum)][:]
}

// clientKeys are all different, and are far more than the gate keeps apart.
var clientKeys = func() (keys [1 << 16][2]byte) {
	for i := range keys {
		binary.BigEndian.PutUint16(keys[i][:], uint16(i))
	}
	return keys
}()

// priorities are patterns: exact paths, or ones that end in "/*".
type priorities struct{ critical, sheddable []string }

// of follows the pattern that matches most closely. A path is critical only if it was
// sent as it is matched, or /search/../checkout could reach a backend's /search first.
func (p priorities) of(ctx *fasthttp.RequestCtx) admission.Priority {
	path := ctx.Path()
	switch critical, sheddable := closeness(p.critical, path), closeness(p.sheddable, path); {
	case sheddable > critical:
		return admission.Sheddable
	case critical > 0 && bytes.Equal(path, ctx.URI().PathOriginal()):
		return admission.Critical
	}
	return admission.Normal
}

// closeness is 0 if no pattern matches. A longer pattern is closer, and an exact one closest.
func closeness(patterns []string, path []byte) (best int) {
	for _, pattern := range patterns {
		if prefix, subtree := strings.CutSuffix(pattern, "*"); !subtree && pattern == string(path) {
			return len(path) + 1
		} else if subtree && len(path) >= len(prefix) && string(path[:len(prefix)]) == prefix {
			best = max(best, len(prefix))
		}
	}
	return best
}
