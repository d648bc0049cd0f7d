package http2

import "time"

// A client can make a server work without making a request: by resetting streams,
// and by frames that carry nothing. Browsers and gRPC do plenty of both in good
// faith, so each has an allowance that real work and time refill.
const (
	allowance = 1000
	refill    = 10 * time.Millisecond // for one

	// What a request, and a DATA frame either way, earn of the allowance for chatter.
	// They cover the priorities, updates and pings that clients send with each.
	chatPerRequest = 10
	chatPerFrame   = 4

	// tiny is the size under which credit or data is not worth its frame.
	tiny = 128
)

type allowances struct {
	now             time.Duration
	resets, chatter bucket

	repayable int64  // twice the DATA sent, less what updates have accounted for
	repaid    uint64 // how many have
	late      int    // DATA that may still be on its way to streams that have closed
}

// A bucket is what has been used of an allowance.
type bucket struct {
	used  int
	since time.Duration
}

func (b *bucket) earn(n int) { b.used = max(b.used-n, 0) }

func (b *bucket) spend(now time.Duration) bool {
	elapsed := (now - b.since).Truncate(refill)
	b.since += elapsed
	b.earn(int(min(elapsed/refill, allowance)))
	b.used++
	return b.used <= allowance
}

func (a *allowances) countReset() *Error {
	if !a.resets.spend(a.now) {
		return errResets
	}
	return nil
}

// chat counts a frame that did no work.
func (a *allowances) chat() *Error {
	if !a.chatter.spend(a.now) {
		return errChatter
	}
	return nil
}

// countSent notes a DATA frame. One that a tiny window cut short earns nothing.
func (a *allowances) countSent(size int, last bool) {
	if last || size >= tiny {
		a.chatter.earn(chatPerFrame)
		size = max(size, tiny)
	}
	a.repayable += 2 * int64(size) // once for the stream and once for the connection
}

// repay counts a WINDOW_UPDATE. Those for a large reply, or for many small pieces, may
// all come after it has been written, and are no chatter however many they are.
func (a *allowances) repay(credit int64) *Error {
	if a.repayable < tiny {
		return a.chat()
	}
	if a.repayable -= tiny; credit >= tiny {
		a.repaid++
	}
	return nil
}

// Repaid counts the times that the client has given credit for data. It rises while
// the client is reading.
func (a *allowances) Repaid() uint64 { return a.repaid }

func (a *allowances) expectLate(window int) { a.late = min(a.late+window, connectionWindow) }

// dropLate counts DATA for a closed stream, which is no chatter while the client may
// have sent it before it knew.
func (a *allowances) dropLate(size int) *Error {
	if size == 0 || a.late < size {
		return a.chat()
	}
	a.late = max(a.late-max(size, tiny), 0)
	return nil
}
