package static

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/panjf2000/gnet/v2/pkg/bs"
)

const (
	// freshFor is how long a changed file may still be served as it was. Any longer
	// looks like a fault to someone who has just saved a page.
	freshFor = time.Second
	// maxHeldFile is about where sendfile makes up for opening the file.
	maxHeldFile = 256 << 10
	// minKeptOpen is about where sendfile, from a file that is open already, beats a copy from memory.
	minKeptOpen = 80 << 10
	// maxKeptOpen bounds a generation's descriptors.
	maxKeptOpen = 16
	// maxHeld bounds a generation: its files' contents, and entryCost for each path.
	maxHeld   = 32 << 20
	entryCost = 1 << 10
)

// recent remembers what paths led to, and forgets all of it every freshFor. So it
// needs no eviction: the paths in most demand are the first to come back, and
// once it is full the rest are served from the disk.
type recent struct{ current atomic.Pointer[generation] }

type generation struct {
	born   time.Time
	held   atomic.Int64
	open   atomic.Int32
	byPath sync.Map // of *resource; a lookup writes nothing that cores share
}

func (r *recent) generation() *generation {
	g := r.current.Load()
	if g == nil || time.Since(g.born) >= freshFor {
		r.current.CompareAndSwap(g, &generation{born: time.Now()})
		g = r.current.Load()
	}
	return g
}

// reserve takes size bytes if there is room. A nil generation has none.
func (g *generation) reserve(size int64) bool {
	if g == nil {
		return false
	}
	fits := g.held.Add(size) <= maxHeld
	if !fits {
		g.held.Add(-size)
	}
	return fits
}

func (g *generation) reserveDescriptor() bool { return g != nil && g.open.Add(1) <= maxKeptOpen }

// lookUp returns what target led to at some moment of the last freshFor.
func (s *site) lookUp(target []byte) *resource {
	g := s.recent.generation()
	if r, ok := g.byPath.Load(bs.BytesToString(target)); ok {
		return r.(*resource)
	}
	key := string(target)
	if !g.reserve(entryCost + int64(len(key))) {
		return s.resolve(key, nil)
	}
	r := s.resolve(key, g)
	if r.outcome != broken {
		g.byPath.Store(key, r)
	}
	return r
}
