package conntable_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/fastserve/fastserve/conntable"
)

const idle conntable.List = 1

// model is the table as plain slices: each list holds its entries oldest first.
type model struct {
	table   conntable.Table[int]
	lists   [conntable.Lists][]entry
	handles []conntable.Handle // every handle ever issued; an entry's value indexes it
	now     time.Duration
}

type entry struct {
	value         int
	opened, since time.Duration
}

func (m *model) take(value int) (entry, bool) {
	for l, list := range m.lists {
		if i := slices.IndexFunc(list, func(e entry) bool { return e.value == value }); i >= 0 {
			e := list[i]
			m.lists[l] = slices.Delete(list, i, i+1)
			return e, true
		}
	}
	return entry{}, false
}

func (m *model) anyList(t *rapid.T) conntable.List {
	m.now++
	return conntable.List(rapid.IntRange(0, conntable.Lists-1).Draw(t, "list"))
}

func (m *model) anyValue(t *rapid.T) int {
	if len(m.handles) == 0 {
		t.Skip("nothing inserted yet")
	}
	return rapid.IntRange(0, len(m.handles)-1).Draw(t, "value")
}

func (m *model) Insert(t *rapid.T) {
	list := m.anyList(t)
	for range rapid.SampledFrom([]int{1, 1, 1, 2, 300}).Draw(t, "count") {
		m.lists[list] = append(m.lists[list], entry{len(m.handles), m.now, m.now})
		m.handles = append(m.handles, m.table.Insert(len(m.handles), list, m.now))
	}
}

func (m *model) Touch(t *rapid.T) {
	value, list := m.anyValue(t), m.anyList(t)
	e, live := m.take(value)
	if live {
		e.since = m.now
		m.lists[list] = append(m.lists[list], e)
	}
	if got := m.table.Touch(m.handles[value], list, m.now); got != live {
		t.Fatalf("Touch = %v, want %v", got, live)
	}
}

func (m *model) Remove(t *rapid.T) {
	value := m.anyValue(t)
	_, live := m.take(value)
	if got := m.table.Remove(m.handles[value]); got != live {
		t.Fatalf("Remove = %v, want %v", got, live)
	}
}

func (m *model) Evict(t *rapid.T) {
	list := m.anyList(t)
	cutoff := time.Duration(rapid.Int64Range(0, int64(m.now)).Draw(t, "cutoff"))
	got := m.table.EvictOldest(list, cutoff)
	if len(m.lists[list]) == 0 || m.lists[list][0].since > cutoff {
		if got != nil {
			t.Fatalf("evicted %d, want none", got.Value)
		}
		return
	}
	e, _ := m.take(m.lists[list][0].value)
	m.lists[conntable.Active] = append(m.lists[conntable.Active], e)
	if got == nil || got.Value != e.value {
		t.Fatalf("evicted %v, want %d", got, e.value)
	}
}

func (m *model) Check(t *rapid.T) {
	live := make([]bool, len(m.handles))
	for l, want := range m.lists {
		list := conntable.List(l)
		var got []entry
		for s := range m.table.All(list) {
			if s.List() != list || m.table.Get(m.handles[s.Value]) != s {
				t.Fatalf("slot %d is misplaced", s.Value)
			}
			got, live[s.Value] = append(got, entry{s.Value, s.Opened, s.Since()}), true
		}
		if !slices.Equal(got, want) || m.table.Len(list) != len(want) {
			t.Fatalf("list %d holds %v (Len %d), want %v", l, got, m.table.Len(list), want)
		}
		if s := m.table.Oldest(list); (s == nil) != (len(want) == 0) || s != nil && s.Value != want[0].value {
			t.Fatalf("oldest of list %d is %v, in %v", l, s, want)
		}
	}
	for value, h := range m.handles {
		if !live[value] && m.table.Get(h) != nil {
			t.Fatalf("the stale handle of %d still finds a slot", value)
		}
	}
}

func TestTableBehavesLikePlainLists(t *testing.T) {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		_ = seed.Set("1")
	}
	rapid.Check(t, func(t *rapid.T) { t.Repeat(rapid.StateMachineActions(new(model))) })
}

func TestAReusedSlotStartsWithFreshCounters(t *testing.T) {
	var table conntable.Table[int]
	h := table.Insert(1, idle, 1)
	table.Get(h).Requests = 7
	table.Remove(h)
	if got := table.Get(table.Insert(2, idle, 5)).Counters; got != (conntable.Counters{Opened: 5}) {
		t.Errorf("counters = %+v", got)
	}
	if table.Get(conntable.Handle{}) != nil {
		t.Error("the zero handle finds a slot")
	}
}

func TestOperationsAllocateNothing(t *testing.T) {
	var table conntable.Table[int]
	if n := testing.AllocsPerRun(1000, func() {
		h := table.Insert(1, conntable.Active, 1)
		table.Touch(h, idle, 2)
		table.EvictOldest(idle, 2)
		table.Remove(h)
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// BenchmarkEvictOldest evicts, removes and replaces the oldest slot. In the
// shuffled runs the list's order is unrelated to the slab's, so that a large
// table misses the cache at every step.
func BenchmarkEvictOldest(b *testing.B) {
	for _, shuffled := range []bool{false, true} {
		for _, size := range []int{1_000, 1_000_000} {
			b.Run(fmt.Sprintf("shuffled=%v/slots=%d", shuffled, size), func(b *testing.B) {
				var table conntable.Table[conntable.Handle]
				insert := func() conntable.Handle {
					h := table.Insert(conntable.Handle{}, idle, 0)
					table.Get(h).Value = h
					return h
				}
				handles := make([]conntable.Handle, size)
				for i := range handles {
					handles[i] = insert()
				}
				if shuffled {
					for _, i := range rand.New(rand.NewPCG(1, 2)).Perm(size) {
						table.Touch(handles[i], idle, 0)
					}
				}
				for b.Loop() {
					table.Remove(table.EvictOldest(idle, 0).Value)
					insert()
				}
			})
		}
	}
}
