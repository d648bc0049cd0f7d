package h2client

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// A reader records the server's frames, and checks them against the client's limits.
type reader struct {
	*Conn
	decoder   *hpack.Decoder
	fragments []byte // of the header block in progress
	endStream bool   // its HEADERS frame had the flag
}

func (c *Conn) read() {
	r := reader{Conn: c, decoder: hpack.NewDecoder(defaultTableSize, nil)}
	framer := http2.NewFramer(nil, c.nc)
	for err := error(nil); err == nil; {
		var frame http2.Frame
		frame, err = framer.ReadFrame()
		c.update(func() {
			if err == nil {
				if err = r.record(frame); err != nil {
					err = fmt.Errorf("%w: %v: %w", ErrViolation, frame.Header(), err)
				}
			}
			c.state.Err = err
		})
	}
}

// loosest returns what the server may do, given that it may have read SETTINGS
// which it has yet to acknowledge.
func (c *Conn) loosest() (most limits) {
	for _, l := range c.limits {
		most = limits{max(most.window, l.window), max(most.frameSize, l.frameSize), max(most.tableSize, l.tableSize)}
	}
	return most
}

func (r *reader) record(frame http2.Frame) error {
	header := frame.Header()
	switch {
	case header.Length > r.loosest().frameSize:
		return errors.New("the frame is too large")
	case r.state.Settings == nil && header.Type != http2.FrameSettings:
		return errors.New("the first frame is not SETTINGS")
	case header.StreamID == 0:
		r.recordOnConn(frame)
		return nil
	}
	s := r.stream(header.StreamID)
	if update, ok := frame.(*http2.WindowUpdateFrame); ok {
		s.sendOffset += int64(update.Increment)
		return nil
	}
	s.reply.Frames = append(s.reply.Frames, Frame{header, time.Now()})
	if reset, ok := frame.(*http2.RSTStreamFrame); ok {
		if !s.reply.Reset {
			s.reply.Reset, s.reply.Code = true, reset.ErrCode
		}
		return nil
	}
	if s.reply.Ended || s.reply.Reset {
		return errors.New("the server has ended this stream")
	}
	switch f := frame.(type) {
	case *http2.DataFrame:
		return r.recordData(s, f)
	case *http2.HeadersFrame:
		r.fragments, r.endStream = nil, f.StreamEnded()
		return r.recordFragment(s, f.HeaderBlockFragment(), f.HeadersEnded())
	case *http2.ContinuationFrame:
		return r.recordFragment(s, f.HeaderBlockFragment(), f.HeadersEnded())
	}
	return nil
}

func (r *reader) recordOnConn(frame http2.Frame) {
	switch f := frame.(type) {
	case *http2.SettingsFrame:
		r.recordSettings(f)
	case *http2.PingFrame:
		if f.IsAck() {
			r.state.PingAcks = append(r.state.PingAcks, f.Data)
			return
		}
		r.state.Pings = append(r.state.Pings, f.Data)
		if !r.config.IgnorePings {
			_ = r.framer.WritePing(true, f.Data)
		}
	case *http2.GoAwayFrame:
		r.state.GoAways = append(r.state.GoAways, GoAway{f.LastStreamID, f.ErrCode})
	case *http2.WindowUpdateFrame:
		r.state.Window += int64(f.Increment)
	}
}

func (r *reader) recordSettings(f *http2.SettingsFrame) {
	if f.IsAck() {
		r.state.SettingsAcks++
		if len(r.limits) > 1 { // SETTINGS sent by Frame have no entry
			r.limits = r.limits[1:]
		}
		return
	}
	if r.state.Settings == nil {
		r.state.Settings = map[http2.SettingID]uint32{}
	}
	for i := range f.NumSettings() {
		r.state.Settings[f.Setting(i).ID] = f.Setting(i).Val
	}
	if r.config.IgnoreSettings {
		return
	}
	if size, ok := f.Value(http2.SettingInitialWindowSize); ok {
		r.sendWindow = int64(size)
	}
	if size, ok := f.Value(http2.SettingHeaderTableSize); ok {
		r.encoder.SetMaxDynamicTableSizeLimit(size)
	}
	_ = r.framer.WriteSettingsAck()
}

func (r *reader) recordData(s *Stream, f *http2.DataFrame) error {
	s.receiveOffset -= int64(f.Length)
	r.receiveWindow -= int64(f.Length)
	switch {
	case s.reply.Status == 0:
		return errors.New("DATA came before the head")
	case f.Length > 0 && int64(r.loosest().window)+s.receiveOffset < 0:
		return errors.New("the stream's window is overdrawn")
	case r.receiveWindow < 0:
		return errors.New("the connection's window is overdrawn")
	}
	s.reply.Size += len(f.Data())
	s.reply.Ended = f.StreamEnded()
	if !r.config.DiscardBodies {
		if body := s.reply.Body; len(body)+len(f.Data()) > cap(body) { // append alone would copy a large one five times over
			s.reply.Body = slices.Grow(body, len(body)+len(f.Data()))
		}
		s.reply.Body = append(s.reply.Body, f.Data()...)
	}
	if f.Length > 0 && !r.config.KeepConnCredit {
		r.grant(f.Length)
	}
	if f.Length > 0 && !r.config.KeepStreamCredit && !f.StreamEnded() {
		s.grant(f.Length)
	}
	return nil
}

func (r *reader) recordFragment(s *Stream, fragment []byte, last bool) error {
	if r.fragments = append(r.fragments, fragment...); !last {
		return nil
	}
	r.decoder.SetAllowedMaxDynamicTableSize(r.loosest().tableSize)
	decoded, err := r.decoder.DecodeFull(r.fragments)
	if err != nil {
		return err
	}
	var fields Fields
	for _, f := range decoded {
		fields = append(fields, f.Name, f.Value)
	}
	reply := &s.reply
	status, _ := strconv.Atoi(fields.Get(":status"))
	switch {
	case reply.Status != 0 && (!r.endStream || slices.ContainsFunc(decoded, hpack.HeaderField.IsPseudo)):
		return fmt.Errorf("a malformed trailer: %q", fields)
	case reply.Status != 0:
		reply.Trailer = fields
	case status < 100 || fields[0] != ":status" || status < 200 && r.endStream:
		return fmt.Errorf("a malformed head: %q", fields)
	case status < 200:
		reply.Interim = append(reply.Interim, fields)
	default:
		reply.Status, reply.Head, reply.Block = status, fields, r.fragments
	}
	reply.Ended = r.endStream
	return nil
}
