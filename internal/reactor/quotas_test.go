package reactor

import (
	"testing"

	"github.com/fastserve/fastserve/internal/stats"
)

// A PROXY header can come just as its connection is being evicted. A request would
// withdraw that dismissal, and be served.
func TestAQuotaOverridesAnEarlierDismissal(t *testing.T) {
	r := New(Config{Shards: make(stats.Shards, 1), Quotas: Quotas{Served: 1}})
	served, late := &Conn{loop: r.loops[0]}, &Conn{loop: r.loops[0]}
	late.advance(dismissed, stats.Evicted)
	if !served.introduce() || late.introduce() || late.Dismissed() != stats.Rejected {
		t.Errorf("the connection over the quota is dismissed for reason %d", late.Dismissed())
	}
}
