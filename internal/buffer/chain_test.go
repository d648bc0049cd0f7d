package buffer

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestChainBehavesLikeAQueueOfBytes(t *testing.T) {
	source := rand.NewChaCha8([32]byte{2})
	random := rand.New(source)
	var q Chain
	var want []byte
	for range 5000 {
		p := make([]byte, random.IntN(1<<random.IntN(18)))
		switch op := random.IntN(50); {
		case op < 22:
			_, _ = source.Read(p)
			q.Append(p)
			want = append(want, p...)
		case op < 38:
			n := q.Read(p)
			if n != min(len(p), len(want)) || !bytes.Equal(p[:n], want[:n]) {
				t.Fatalf("read %d wrong bytes", n)
			}
			want = want[n:]
		case op < 49:
			n := min(len(p), len(q.Front()))
			q.Discard(n)
			want = want[n:]
		default:
			q.Release()
			want = nil
		}
		if front := q.Front(); q.Len() != len(want) || !bytes.HasPrefix(want, front) || len(front) == 0 && len(want) > 0 {
			t.Fatalf("%d bytes queued, %d of them in front, differ from the %d wanted", q.Len(), len(front), len(want))
		}
		// Only the first piece and the last can be partly empty.
		if q.Cap() < len(want) || q.Cap() >= len(want)+2*Size || len(want) == 0 && q.Cap() != 0 {
			t.Fatalf("%d bytes held for %d queued", q.Cap(), len(want))
		}
	}
}

func TestAChainsMemoryFollowsATrickleThatNeverMoves(t *testing.T) {
	var q Chain
	q.Append([]byte{1})
	first := &q.Front()[0]
	for q.Len() < 4*Size {
		if q.Append([]byte{2}); q.Cap() > 256+3*q.Len() || &q.Front()[0] != first {
			t.Fatalf("%d bytes held for %d queued, or they moved", q.Cap(), q.Len())
		}
	}
}
