package exchange

import (
	"math/rand/v2"
	"time"

	"github.com/fastserve/fastserve/internal/stats"
	"github.com/fastserve/fastserve/lifecycle"
)

// jitterOffset keeps processes that were started together from drawing alike.
var jitterOffset = rand.Uint64()

// Retirement returns why a connection of the given age should end after that many
// requests, if it should, and whether it must be after exactly that many. crowded
// says that a newcomer is waiting for it.
func (x *Exchange) Retirement(requests uint64, age time.Duration, crowded bool) (why stats.Reason, firm bool) {
	base := x.Host.Base
	// Multiples of the golden ratio spread consecutive connections evenly.
	seed := uint16((x.Peer.ID*0x9e3779b97f4a7c15 + jitterOffset) >> 48)
	advice := x.Settings.Policy.Advise(age, requests, seed)
	switch most := base.MaxRequestsPerConn; {
	case base.DisableKeepalive:
		return stats.Handler, true
	case advice == lifecycle.RetireForCount || most > 0 && requests >= uint64(most):
		return stats.MaxRequests, true
	case x.Host.Drain.ClosingSince() != 0:
		return stats.Shutdown, false
	case advice == lifecycle.RetireForAge:
		return stats.MaxAge, false
	case crowded:
		return stats.Pressure, false
	}
	return stats.None, false
}
