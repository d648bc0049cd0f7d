// Package h2client is an HTTP/2 client for tests, which sends exactly the frames
// that it is told to and records what comes back.
//
// Writes are queued, so they never block or fail. A broken connection shows in
// the next wait. The client also ends the connection, with [ErrViolation], if the
// server oversteps a window or the frame size. All methods are safe for
// concurrent use.
package h2client

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// The values that hold until SETTINGS change them, and the largest window.
const (
	DefaultWindow    = 65_535
	DefaultFrameSize = 16 << 10
	MaxWindow        = 1<<31 - 1

	defaultTableSize = 4 << 10
)

// ErrViolation is wrapped by the error of a connection whose server broke a rule.
var ErrViolation = errors.New("the server broke the protocol")

// Config says how a client behaves. The zero Config is a well-behaved client.
type Config struct {
	Settings []http2.Setting // sent with the preface

	KeepStreamCredit bool // DATA is not repaid on its stream; see [Stream.Grant]
	KeepConnCredit   bool // nor on the connection; see [Conn.Grant]
	IgnorePings      bool // PINGs are recorded, but not answered
	IgnoreSettings   bool // SETTINGS are recorded, but neither obeyed nor acknowledged
	DiscardBodies    bool // bodies are counted, but not kept

	Patience time.Duration // bounds each wait; 0 means 20 s
}

// Window returns the setting for the window that each stream starts with.
func Window(size uint32) []http2.Setting {
	return []http2.Setting{{ID: http2.SettingInitialWindowSize, Val: size}}
}

// A GoAway is a GOAWAY frame from the server.
type GoAway struct {
	Last uint32
	Code http2.ErrCode
}

// State is what the server has said about the connection as a whole.
type State struct {
	Settings     map[http2.SettingID]uint32 // nil until the server's first SETTINGS
	SettingsAcks int
	Pings        [][8]byte // the server's own
	PingAcks     [][8]byte
	GoAways      []GoAway
	Window       int64 // what the client may still send
	Err          error // why reading ended: io.EOF after a clean close
}

// A Conn is the client's end of a connection.
type Conn struct {
	nc      net.Conn
	config  Config
	running sync.WaitGroup

	mu      sync.Mutex // guards all below, and every Stream
	changed sync.Cond
	state   State
	streams map[uint32]*Stream
	nextID  uint32
	pings   uint64

	out      bytes.Buffer
	framer   *http2.Framer // writes to out
	block    bytes.Buffer
	encoder  *hpack.Encoder // writes to block
	corked   int
	writing  bool
	writeErr error

	sendWindow    int64    // the server's initial window for a stream
	receiveWindow int64    // what the server may still send on the connection
	limits        []limits // those in force, and then one for each SETTINGS not yet acknowledged
}

// limits are the client's settings that bind the server.
type limits struct{ window, frameSize, tableSize uint32 }

// New sends the preface on nc, which for TLS must offer "h2" by ALPN. It does not
// wait for the server's. Close the Conn to end its two goroutines.
func New(nc net.Conn, config Config) *Conn {
	c := &Conn{
		nc: nc, config: config, streams: map[uint32]*Stream{}, nextID: 1,
		state: State{Window: DefaultWindow}, sendWindow: DefaultWindow, receiveWindow: DefaultWindow,
		limits: []limits{{DefaultWindow, DefaultFrameSize, defaultTableSize}},
	}
	c.changed.L = &c.mu
	c.framer = http2.NewFramer(&c.out, nil)
	c.framer.AllowIllegalWrites = true
	c.encoder = hpack.NewEncoder(&c.block)
	c.out.WriteString(http2.ClientPreface)
	c.Settings(config.Settings...)
	c.running.Go(c.read)
	c.running.Go(c.write)
	return c
}

// Close closes the connection, without waiting for queued frames to be sent.
func (c *Conn) Close() {
	_ = c.nc.Close()
	c.running.Wait()
}

// update runs f under the lock, and wakes the writer and every waiter.
func (c *Conn) update(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
	c.changed.Broadcast()
}

// wait returns nil once done is true. The caller holds the lock.
func (c *Conn) wait(done func() bool) error {
	late := false
	timer := time.AfterFunc(cmp.Or(c.config.Patience, 20*time.Second), func() { c.update(func() { late = true }) })
	defer timer.Stop()
	for !done() {
		switch {
		case c.state.Err != nil:
			return fmt.Errorf("the connection ended, with GOAWAYs %v: %w", c.state.GoAways, c.state.Err)
		case late:
			return fmt.Errorf("waiting for the server: %w", os.ErrDeadlineExceeded)
		}
		c.changed.Wait()
	}
	return nil
}

func (c *Conn) write() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.state.Err == nil && c.writeErr == nil {
		if c.out.Len() == 0 || c.corked > 0 {
			c.changed.Wait()
			continue
		}
		queued := c.out.Bytes()
		c.out, c.writing = bytes.Buffer{}, true
		c.mu.Unlock()
		_, err := c.nc.Write(queued)
		c.mu.Lock()
		c.writing, c.writeErr = false, err
		c.changed.Broadcast()
	}
}

// Flush waits until all that is queued has been written.
func (c *Conn) Flush() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.wait(func() bool { return c.writeErr != nil || c.out.Len() == 0 && !c.writing })
	return cmp.Or(err, c.writeErr)
}

// Together sends all that f queues in one write. f must not wait for the server.
func (c *Conn) Together(f func()) {
	c.update(func() { c.corked++ })
	defer c.update(func() { c.corked-- })
	f()
}

// Raw sends bytes as they are.
func (c *Conn) Raw(p []byte) { c.update(func() { c.out.Write(p) }) }

// Frame sends any frame, legal or not. The client's own accounts ignore it.
func (c *Conn) Frame(kind http2.FrameType, flags http2.Flags, stream uint32, payload []byte) {
	c.update(func() { _ = c.framer.WriteRawFrame(kind, flags, stream, payload) })
}

// Settings sends a SETTINGS frame.
func (c *Conn) Settings(settings ...http2.Setting) {
	c.update(func() {
		next := c.limits[len(c.limits)-1]
		for _, s := range settings {
			switch s.ID {
			case http2.SettingInitialWindowSize:
				next.window = s.Val
			case http2.SettingMaxFrameSize:
				next.frameSize = s.Val
			case http2.SettingHeaderTableSize:
				next.tableSize = s.Val
			}
		}
		c.limits = append(c.limits, next)
		_ = c.framer.WriteSettings(settings...)
	})
}

// Grant lets the server send n more bytes on the connection.
func (c *Conn) Grant(n uint32) { c.update(func() { c.grant(n) }) }

func (c *Conn) grant(n uint32) {
	c.receiveWindow += int64(n)
	_ = c.framer.WriteWindowUpdate(0, n)
}

// Ping waits for the answer to a PING, by which time the server has read all that
// was sent before it.
func (c *Conn) Ping() error {
	var data [8]byte
	c.update(func() {
		c.pings++
		copy(data[:], fmt.Sprintf("%8d", c.pings))
		_ = c.framer.WritePing(false, data)
	})
	_, err := c.Await(func(s State) bool { return slices.Contains(s.PingAcks, data) })
	return err
}

// State returns what the server has said so far.
func (c *Conn) State() State {
	state, _ := c.Await(func(State) bool { return true })
	return state
}

// Await waits until done is true, and fails if the connection ends or the
// patience runs out first. done must not call the Conn.
func (c *Conn) Await(done func(State) bool) (State, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	err := c.wait(func() bool { return done(c.state) })
	state := c.state
	state.Settings = maps.Clone(state.Settings)
	return state, err
}

// AwaitEnd waits until the server closes the connection.
func (c *Conn) AwaitEnd() (State, error) {
	return c.Await(func(s State) bool { return s.Err != nil })
}
