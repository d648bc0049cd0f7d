package http2

import (
	"bytes"
	"flag"
	"slices"
	"strings"
	"testing"

	framing "golang.org/x/net/http2"
	"pgregory.net/rapid"
)

// An account is what a client knows of one stream.
type account struct {
	id               uint32
	upload, download int // the windows; download is an offset from the setting
	uploaded, kept   []byte
	reply, got       []byte

	requestEnded, cancelled bool // by the client
	replying, replyGiven    bool // by the server's caller
	replyEnded, reset       bool // as the output has said
}

// A conversation has a client that keeps the rules talk to two servers. One gets
// each batch of frames whole, and the other in pieces.
type conversation struct {
	whole, split *server
	client       *script
	accounts     []*account
	onDelivery   []func() // credit counts only once the server has it

	upload, download, setting int // the connection's windows, and that of a new stream
}

func newConversation(t *rapid.T) *conversation {
	c := &conversation{
		whole: newServer(t), split: newServer(t), client: newScript().greet(),
		upload: InitialWindow, download: InitialWindow, setting: InitialWindow,
	}
	c.whole.onEvent = func(e Event[struct{}]) {
		if e.Err != nil && e.Err != errRefused && e.Err != errHopByHop {
			t.Fatalf("a stream that kept the rules failed: %v", e.Err)
		} else if e.Kind == Data {
			a := c.accounts[e.Stream.id/2]
			a.kept = append(a.kept, e.Data...)
		}
	}
	return c
}

var (
	sizes   = rapid.OneOf(rapid.IntRange(0, 300), rapid.SampledFrom([]int{maxFrame - 1, maxFrame, maxFrame + 1, InitialWindow, 100_000}))
	counter = func() []byte {
		b := make([]byte, 1<<17)
		for i := range b {
			b[i] = byte(i % 251)
		}
		return b
	}()
)

func someBytes(t *rapid.T, most int) []byte {
	return counter[rapid.IntRange(0, 250).Draw(t, "first"):][:min(sizes.Draw(t, "size"), most)]
}

func (c *conversation) pick(t *rapid.T, fits func(*account) bool) *account {
	fitting := slices.DeleteFunc(slices.Clone(c.accounts), func(a *account) bool { return !fits(a) })
	if len(fitting) == 0 {
		t.Skip("no such stream")
	}
	return fitting[rapid.IntRange(0, len(fitting)-1).Draw(t, "stream")]
}

func mayUpload(a *account) bool { return !a.requestEnded && !a.cancelled }
func anyStream(*account) bool   { return true }

func (c *conversation) isOpen(a *account) bool {
	st := c.whole.opened[a.id]
	return st != nil && !st.Closed()
}

func (c *conversation) both(a *account, act func(*server, *testStream)) {
	act(c.whole, c.whole.opened[a.id])
	act(c.split, c.split.opened[a.id])
}

func (c *conversation) open(t *rapid.T) {
	a := &account{id: uint32(2*len(c.accounts) + 1), upload: InitialWindow, requestEnded: rapid.Bool().Draw(t, "ends")}
	c.accounts = append(c.accounts, a)
	name := rapid.SampledFrom([]string{"accept", "cookie", "x-one", "x-two", "upgrade"}).Draw(t, "name")
	block := c.client.encode(request("POST", name, strings.Repeat("v", rapid.IntRange(0, 90).Draw(t, "value")))...)
	c.client.headers(a.id, a.requestEnded, rapid.IntRange(2, 200).Draw(t, "fragment"), block)
}

// sendData goes on after the server's reset, as a client does that has yet to see it.
func (c *conversation) sendData(t *rapid.T) {
	a := c.pick(t, mayUpload)
	room, overhead := min(a.upload, c.upload, maxFrame), 0
	var padding []byte
	if room > 0 && rapid.Bool().Draw(t, "padded") {
		padding = make([]byte, rapid.IntRange(0, min(room-1, 255)).Draw(t, "padding"))
		overhead = 1 + len(padding)
	}
	data := someBytes(t, room-overhead)
	a.requestEnded, a.uploaded = rapid.IntRange(0, 5).Draw(t, "ends") == 5, append(a.uploaded, data...)
	a.upload, c.upload = a.upload-len(data)-overhead, c.upload-len(data)-overhead
	_ = c.client.WriteDataPadded(a.id, a.requestEnded, data, padding)
}

func (c *conversation) sendTrailer(t *rapid.T) {
	a := c.pick(t, mayUpload)
	a.requestEnded = true
	c.client.fields(a.id, true, "x-sum", "1")
}

func (c *conversation) cancel(t *rapid.T) {
	a := c.pick(t, anyStream)
	a.cancelled = true
	_ = c.client.WriteRSTStream(a.id, framing.ErrCodeCancel)
}

func (c *conversation) grant(id uint32, window *int, credit int) {
	_ = c.client.WriteWindowUpdate(id, uint32(credit))
	c.onDelivery = append(c.onDelivery, func() { *window += credit })
}

func (c *conversation) grantSome(t *rapid.T) {
	if credit := 1 + sizes.Draw(t, "credit"); rapid.Bool().Draw(t, "connection") {
		c.grant(0, &c.download, credit)
	} else {
		a := c.pick(t, anyStream)
		c.grant(a.id, &a.download, credit)
	}
}

func (c *conversation) setWindow(size int) {
	c.client.set(framing.SettingInitialWindowSize, uint32(size))
	c.onDelivery = append(c.onDelivery, func() { c.setting = size })
}

func (c *conversation) deliver(t *rapid.T) {
	batch := c.client.take()
	c.whole.feed(batch)
	for len(batch) > 0 {
		n := min(rapid.OneOf(rapid.IntRange(1, 12), rapid.IntRange(1, len(batch))).Draw(t, "piece"), len(batch))
		c.split.feed(batch[:n])
		batch = batch[n:]
	}
	for _, apply := range c.onDelivery {
		apply()
	}
	c.onDelivery = nil
	c.check(t)
}

func (c *conversation) reply(t *rapid.T) {
	c.deliver(t)
	a := c.pick(t, func(a *account) bool { return c.isOpen(a) && !a.replyGiven && c.whole.opened[a.id].Pending() == 0 })
	data, trailer := someBytes(t, len(counter)), rapid.SampledFrom([][]byte{nil, trailerBlock}).Draw(t, "trailer")
	a.replyGiven, a.reply = rapid.Bool().Draw(t, "ends"), append(a.reply, data...)
	c.both(a, func(s *server, st *testStream) {
		if !a.replying {
			s.SendHeaders(st, okBlock, false)
		}
		s.SendData(st, data, trailer, a.replyGiven)
	})
	a.replying = true
}

func (c *conversation) pump(t *rapid.T) {
	limit := sizes.Draw(t, "limit")
	c.whole.Pump(limit)
	c.split.Pump(limit)
}

func (c *conversation) offer(t *rapid.T) {
	c.deliver(t)
	a, room := c.pick(t, c.isOpen), sizes.Draw(t, "room")
	before := a.upload
	c.both(a, func(s *server, st *testStream) { s.Offer(st, room) })
	if c.check(t); a.upload != before && a.upload != room || mayUpload(a) && a.upload < room-room/4 {
		t.Fatalf("an offer of %d took the window from %d to %d", room, before, a.upload)
	}
}

// check reads the output as the client.
func (c *conversation) check(t *rapid.T) {
	if c.whole.err != nil {
		t.Fatalf("the connection failed: %v", c.whole.err)
	}
	if !slices.Equal(c.whole.events, c.split.events) || !bytes.Equal(c.whole.Out.Bytes(), c.split.Out.Bytes()) {
		t.Fatalf("splitting the input changed the events or the output")
	}
	c.whole.events, c.split.events = nil, nil
	c.split.Out.Reset()
	for st := c.whole.first; st != nil; st = st.next {
		if st.Closed() { // so its owner may be reusing it
			t.Fatalf("stream %d is closed and still queued", st.id)
		}
	}
	for _, f := range c.whole.output() {
		if f.stream != 0 {
			c.accounts[f.stream/2].read(t, c, f)
		} else if f.kind == frameWindowUpdate {
			c.upload += int(f.number)
		}
	}
	if c.upload > connectionWindow {
		t.Fatalf("%d bytes of credit came back twice", c.upload-connectionWindow)
	}
}

func (a *account) read(t *rapid.T, c *conversation, f sent) {
	if a.reset || a.replyEnded && f.kind <= frameHeaders {
		t.Fatalf("a frame of type %d follows the end of stream %d", f.kind, a.id)
	}
	a.reset, a.replyEnded = f.kind == frameReset, a.replyEnded || f.ends
	a.upload += int(f.number)
	a.got, a.download, c.download = append(a.got, f.data...), a.download-len(f.data), c.download-len(f.data)
	if f.data != "" && (c.setting+a.download < 0 || c.download < 0) {
		t.Fatalf("DATA left windows of %d and %d", c.setting+a.download, c.download)
	}
}

// drain sends all that the streams have credit for.
func (c *conversation) drain(t *rapid.T) {
	c.deliver(t)
	c.whole.pumpAll()
	c.split.pumpAll()
	c.check(t)
	for _, a := range c.accounts {
		if c.isOpen(a) && len(a.got) < len(a.reply) && c.setting+a.download > 0 {
			t.Fatalf("stream %d has data and credit, and sends nothing", a.id)
		}
	}
}

// finish gives all the credit that is needed, and settles the accounts.
func (c *conversation) finish(t *rapid.T) {
	c.grant(0, &c.download, 1<<29)
	c.drain(t)
	for _, a := range c.accounts {
		c.grant(a.id, &a.download, InitialWindow)
	}
	c.drain(t)
	c.setWindow(1 << 29)
	c.drain(t)
	open := 0
	for _, a := range c.accounts {
		cut := a.cancelled || a.reset
		if !bytes.HasPrefix(a.reply, a.got) || !cut && (len(a.got) != len(a.reply) || a.replyEnded != a.replyGiven) {
			t.Fatalf("stream %d got %d bytes of a reply of %d, or the wrong ones, or no end", a.id, len(a.got), len(a.reply))
		}
		if !bytes.HasPrefix(a.uploaded, a.kept) || !cut && len(a.kept) != len(a.uploaded) {
			t.Fatalf("stream %d gave %d bytes of a body of %d, or the wrong ones", a.id, len(a.kept), len(a.uploaded))
		}
		if !cut && (!a.requestEnded || !a.replyEnded) {
			open++
		}
	}
	if len(c.whole.Streams()) != open {
		t.Fatalf("%d streams are open, want %d", len(c.whole.Streams()), open)
	}

	// Dropped DATA brings back whatever credit was being saved up.
	last := &account{id: uint32(2*len(c.accounts) + 1)}
	c.accounts, c.upload = append(c.accounts, last), c.upload-1
	c.client.fields(last.id, false, request("POST", "upgrade", "h2c")...)
	_ = c.client.WriteData(last.id, true, []byte{0})
	if c.deliver(t); c.upload != connectionWindow {
		t.Fatalf("%d bytes of credit never came back", connectionWindow-c.upload)
	}
}

func TestConversationsKeepTheirAccountsHoweverTheyAreSplit(t *testing.T) {
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		_ = seed.Set("1")
	}
	rapid.Check(t, func(t *rapid.T) {
		c := newConversation(t)
		actions := map[string]func(*rapid.T){
			"": c.check, "open": c.open, "data": c.sendData, "more data": c.sendData, "trailer": c.sendTrailer,
			"cancel": c.cancel, "grant": c.grantSome, "deliver": c.deliver,
			"reply": c.reply, "pump": c.pump, "offer": c.offer,
			"window": func(t *rapid.T) { c.setWindow(sizes.Draw(t, "window")) },
			"reset": func(t *rapid.T) {
				c.both(c.pick(t, c.isOpen), func(s *server, st *testStream) { s.Reset(st, InternalError) })
			},
		}
		for range 4 { // for conversations long enough to use up windows
			t.Repeat(actions)
		}
		c.finish(t)
	})
}
