package exchange

import (
	"time"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/internal/stats"
)

// uploadLease is how long an admitted request keeps its ticket while its body
// arrives. Without a bound, a few slow senders could fill the gate.
const uploadLease = time.Second

// Arrive asks the gate to admit a request that has waited that long for a runner.
// If it reports false, the overload reply is ready.
func (x *Exchange) Arrive(waited time.Duration) bool {
	if x.Settings.RequestMetrics {
		x.Tally.Delay(waited)
	}
	return x.admit(waited)
}

// Urgent reports whether a request whose head is parsed goes ahead of others that wait for a runner.
func (x *Exchange) Urgent() bool { return x.Settings.Gate.Urgent(&x.Ctx.RequestCtx) }

func (x *Exchange) admit(waited time.Duration) bool {
	var verdict admission.Verdict
	x.ticket, verdict = x.Settings.Gate.Admit(&x.Ctx.RequestCtx, waited)
	switch {
	case verdict == admission.TooLate:
		x.refuse(stats.TooLate)
	case verdict.Refused():
		x.refuse(stats.OverLimit)
	case !x.safe && x.Host.Budget.Exhausted() && !x.Settings.Gate.Exempts(&x.Ctx.RequestCtx):
		x.refuse(stats.OverBudget)
	default:
		return true
	}
	return false
}

func (x *Exchange) refuse(why stats.Refusal) {
	x.releaseTicket()
	x.Tally.Shard.Refused[why].Add(1)
	x.Settings.Gate.Refuse(&x.Ctx.RequestCtx)
	x.reportRefusal(why.String())
}

// reportRefusal is called with a reply that no handler wrote.
func (x *Exchange) reportRefusal(reason string) {
	if witness := x.Host.Witness; witness != nil {
		witness.Refused(&x.Ctx.RequestCtx, reason, x.memory.head > 0)
	}
}

// AwaitBody starts the lease, before an admitted request first waits for its client.
func (x *Exchange) AwaitBody() {
	if x.lease == nil {
		ticket := x.ticket
		x.lease = time.AfterFunc(uploadLease, func() { ticket.Release(0) })
	}
}

// Readmit is Arrive for a request whose body is complete, if its lease ran out.
func (x *Exchange) Readmit(waited time.Duration) bool { return x.endLease() || x.admit(waited) }

// endLease reports whether the request still has its ticket.
func (x *Exchange) endLease() (kept bool) {
	if kept = x.lease == nil || x.lease.Stop(); !kept {
		x.ticket = admission.Ticket{} // the lease's copy has been released
	}
	x.lease = nil
	return kept
}

func (x *Exchange) releaseTicket() {
	if x.lease != nil {
		x.endLease()
	}
	x.ticket.Release(0)
	if x.upload != nil {
		x.upload.end(0, 0)
	}
}
