package admission

import (
	"cmp"
	"hash/maphash"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/valyala/fasthttp"
)

const (
	maxRoutes = 64
	maxProbes = 16 // the slots in which a route may be found
	maxName   = 80
	maxWord   = 24   // a longer segment is a token or a title
	maxServed = 1000 // each success lets a route idle for one target in a full table
)

// table holds the routes. Slot 0 is "other", which all share that find no slot.
type table struct {
	seed  maphash.Seed
	keys  [maxRoutes]atomic.Uint64 // hashes of the names; 0 is a free slot
	_     cacheLinePad
	mu    sync.Mutex // requests only try it, and go on without it if it is held
	slots [maxRoutes]route
}

// find returns the request's route, and gives a new one a slot if it can.
func (t *table) find(ctx *fasthttp.RequestCtx, namer func(*fasthttp.RequestCtx) string) *route {
	var buf [maxName]byte
	var given string
	if namer != nil {
		given = namer(ctx)
	}
	var key uint64
	if copy(buf[:], given) > 0 {
		key = maphash.String(t.seed, given) | 1
	} else {
		key = maphash.Bytes(t.seed, appendShape(buf[:0], ctx.Method(), ctx.Path())) | 1
	}
	taken := func(slot uint64) bool { return t.keys[slot].Load() == key }
	// While "other" is in trouble, a fresh slot would be a way past its limit.
	if slot := probe(key, taken); slot != 0 || t.slots[0].suspect.Load() || !t.mu.TryLock() {
		return &t.slots[slot]
	}
	defer t.mu.Unlock()
	slot := cmp.Or(probe(key, taken), probe(key, t.free), probe(key, t.idle))
	if r := &t.slots[slot]; slot != 0 && !taken(slot) { // its counters run on, as a request of the last route may be on its way in
		tick := r.governor.reviewed.Load()
		r.name, r.usedAt = buf, time.Duration(tick)*r.governor.tick
		r.served.Store(int64(min(len(given), 1)))
		r.history.forget()
		r.update(r.usedAt, tick) // or its first requests would seem as old as the slot's last review
		t.keys[slot].Store(key)
	}
	return &t.slots[slot]
}

// all yields the slots in use.
func (t *table) all(yield func(*route) bool) {
	for slot := range t.slots {
		if (slot == 0 || t.keys[slot].Load() != 0) && !yield(&t.slots[slot]) {
			return
		}
	}
}

// probe returns the first of key's slots that suits, or 0.
func probe(key uint64, suits func(slot uint64) bool) uint64 {
	for i := range uint64(maxProbes) {
		if slot := (key>>1 + i) % maxRoutes; slot != 0 && suits(slot) {
			return slot
		}
	}
	return 0
}

func (t *table) free(slot uint64) bool { return t.keys[slot].Load() == 0 }

// idle reports whether a route may be evicted. Made-up paths have few successes, so they go first.
func (t *table) idle(slot uint64) bool {
	r, g := &t.slots[slot], t.slots[slot].governor
	return time.Duration(g.reviewed.Load())*g.tick-r.usedAt >= time.Duration(r.served.Load())*g.target && r.inFlight() == 0 && r.limit.Load() == 0
}

// label returns a name that is safe to show. The caller holds table.mu.
func (r *route) label() string {
	if r.name[0] == 0 || r.served.Load() == 0 {
		return "other"
	}
	return strings.ToValidUTF8(strings.TrimRight(string(r.name[:]), "\x00"), "")
}

// appendShape appends the method and as much of the path as fits in dst.
func appendShape(dst, method, path []byte) []byte {
	return appendWords(append(appendWords(dst, method[:min(len(method), maxWord)]), ' '), path)
}

// appendWords copies s, with "*" for each segment that is an identifier or a file
// name. A word has letters, "-" and "_", and may end in one digit, as "v2" does.
func appendWords(dst, s []byte) []byte {
	n, start, dst := len(dst), len(dst), dst[:cap(dst)]
	for i := 0; i < len(s) && n < len(dst); i, n = i+1, n+1 {
		c := s[i]
		switch dst[n] = c; {
		case ((c|0x20)-'a' < 26 || c == '-' || c == '_') && n-start < maxWord:
		case c == '/':
			start = n + 1
		case c-'0' > 9 || n == start || i+1 < len(s) && s[i+1] != '/':
			for n, dst[start] = start, '*'; i+1 < len(s) && s[i+1] != '/'; {
				i++
			}
		}
	}
	return dst[:n]
}
