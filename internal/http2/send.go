package http2

// emptyTable is the HPACK instruction that sets the table's size to 0 (RFC 7541,
// section 6.3).
const emptyTable = 0x20

// SendHeaders writes a header block from [AppendReply] or [AppendFields], for a
// stream that is Sending and has nothing Pending.
func (c *Conn[T]) SendHeaders(s *Stream[T], block []byte, ends bool) {
	if c.shrinkTable {
		c.shrinkTable, block = false, append([]byte{emptyTable}, block...)
	}
	kind, flags := frameHeaders, uint8(0)
	if ends {
		flags = flagEndStream
	}
	for ; len(block) > maxFrame; kind, flags = frameContinuation, 0 {
		c.write(kind, flags, s.id, block[:maxFrame])
		block = block[maxFrame:]
	}
	c.write(kind, flags|flagEndHeaders, s.id, block)
	if ends {
		c.end(s, sending)
	}
}

// SendData queues data for Pump, on a stream that is Sending, in place of any Pending.
// If ends is set the stream ends after it, with trailer if that is not empty. The
// stream keeps both slices while any of the data is Pending.
func (c *Conn[T]) SendData(s *Stream[T], data, trailer []byte, ends bool) {
	s.data, s.trailer, s.ends = data, trailer, ends
	if len(data) > 0 {
		c.enqueue(s)
	} else if ends { // which needs no credit
		c.sendFrame(s, 0)
	}
}

// Pending returns the bytes given to SendData that are not yet in the output.
func (s *Stream[T]) Pending() int { return len(s.data) }

// Credit returns the bytes that both windows let a stream send now.
func (c *Conn[T]) Credit(s *Stream[T]) int64 { return min(c.window(s), c.sendWindow) }

// Starved reports whether a stream has used up its own window.
func (c *Conn[T]) Starved(s *Stream[T]) bool { return c.window(s) <= 0 }

// Delivered reports whether the client is known to have read all of a stream's DATA.
func (c *Conn[T]) Delivered(s *Stream[T]) bool { return c.confirmed >= s.position }

// CanPump reports whether Pump may have anything to write.
func (c *Conn[T]) CanPump() bool { return c.first != nil && c.sendWindow > 0 }

// Pump writes queued data, a frame from each stream in turn, while there is credit
// and the output is under limit. It stops at a stream that has nothing more Pending
// and returns it, so call it until it returns nil.
func (c *Conn[T]) Pump(limit int) *Stream[T] {
	for c.CanPump() && c.Out.Len() < limit {
		s := c.first
		c.dequeue(s)
		if n := min(int64(len(s.data)), c.Credit(s), maxFrame); n > 0 { // SETTINGS may have taken it away
			if c.sendFrame(s, int(n)); len(s.data) == 0 {
				return s
			}
			c.enqueue(s)
		}
	}
	return nil
}

// sendFrame writes the next n bytes of a stream, and whatever follows the last.
func (c *Conn[T]) sendFrame(s *Stream[T], n int) {
	payload, last := s.data[:n], n == len(s.data)
	s.data, s.credit, c.sendWindow = s.data[n:], s.credit-int64(n), c.sendWindow-int64(n)
	c.position += uint64(n)
	s.position = c.position
	c.countSent(n, last)

	trailer, ends := s.trailer, last && s.ends
	if last {
		s.data, s.trailer = nil, nil
	}
	switch {
	case !ends:
		c.write(frameData, 0, s.id, payload)
	case len(trailer) == 0:
		c.write(frameData, flagEndStream, s.id, payload)
		c.end(s, sending)
	default:
		if n > 0 {
			c.write(frameData, 0, s.id, payload)
		}
		c.SendHeaders(s, trailer, true)
	}
}

func (c *Conn[T]) window(s *Stream[T]) int64 { return c.initialWindow + s.credit }

// enqueue puts a stream at the back of the queue, if it belongs in it.
func (c *Conn[T]) enqueue(s *Stream[T]) {
	if s.queued || len(s.data) == 0 || c.Starved(s) {
		return
	}
	if s.queued = true; c.last == nil {
		c.first = s
	} else {
		c.last.next = s
	}
	c.last = s
}

func (c *Conn[T]) dequeue(s *Stream[T]) {
	if !s.queued {
		return
	}
	var before *Stream[T]
	link := &c.first
	for *link != s {
		before, link = *link, &(*link).next
	}
	if *link, s.next, s.queued = s.next, nil, false; c.last == s {
		c.last = before
	}
}
