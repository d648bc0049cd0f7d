package buffer

import (
	"bytes"
	"math/rand/v2"
	"testing"
)

func TestBufferBehavesLikeAQueueOfBytes(t *testing.T) {
	source := rand.NewChaCha8([32]byte{1})
	random := rand.New(source)
	var q Buffer
	var want []byte
	for range 5000 {
		p := make([]byte, random.IntN(1<<random.IntN(17)))
		_, _ = source.Read(p)
		switch random.IntN(6) {
		case 0:
			q.Append(p)
			want = append(want, p...)
		case 1:
			n := copy(q.Spare(), p)
			q.Commit(n)
			want = append(want, p[:n]...)
		case 2:
			n := q.Read(p)
			if n != min(len(p), len(want)) || !bytes.Equal(p[:n], want[:n]) {
				t.Fatalf("read %d wrong bytes", n)
			}
			want = want[n:]
		case 3:
			n := random.IntN(len(want) + 1)
			q.Discard(n)
			want = want[n:]
		case 4:
			if q.Shrink(); q.Cap() > 4*len(want) {
				t.Fatalf("%d bytes held for %d queued", q.Cap(), len(want))
			}
		case 5:
			room := q.Extend(len(p))
			if len(room) != len(p) {
				t.Fatalf("extended by %d bytes, want %d", len(room), len(p))
			}
			copy(room, p)
			want = append(want, p...)
		}
		if !bytes.Equal(q.Bytes(), want) {
			t.Fatalf("%d bytes queued differ from the %d wanted", q.Len(), len(want))
		}
	}
}

func TestATrickleIsNotCopiedForEveryByte(t *testing.T) {
	var q Buffer
	q.Append(make([]byte, cheapCopy+1))
	moves := 0
	for q.Len() < 640<<10 {
		before := &q.Bytes()[0]
		q.Shrink()
		q.Spare()
		q.Commit(1)
		if &q.Bytes()[0] != before {
			moves++
		}
	}
	if moves > 16 {
		t.Errorf("the bytes moved %d times", moves)
	}
}
