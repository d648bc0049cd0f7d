package http2

import (
	"reflect"
	"slices"
	"testing"
	"time"

	framing "golang.org/x/net/http2"
)

// repeat sends one more than the allowance, on a new identifier each time.
func repeat(send func(s *script, id uint32)) func(*script) {
	return func(s *script) {
		for i := range allowance + 1 {
			send(s, uint32(2*i+1))
		}
	}
}

// violations end the connection with err, or only a stream with fault.
var violations = []struct {
	name       string
	send       func(*script)
	err, fault *Error
}{
	{"large frame", func(s *script) { s.raw(frameData, 0, 1, make([]byte, maxFrame+1)...) }, errFrameSize, nil},
	{"short PING", func(s *script) { s.raw(framePing, 0, 0, 1) }, errFrameSize, nil},
	{"acknowledgement with settings", func(s *script) { s.raw(frameSettings, flagAck, 0, 0, 1, 0, 0, 0, 0) }, errFrameSize, nil},
	{"DATA on stream 0", func(s *script) { s.raw(frameData, 0, 0) }, errFrameStream, nil},
	{"padding", func(s *script) { s.post(1); s.raw(frameData, flagPadded, 1, 2, 0) }, errPadding, nil},
	{"push", func(s *script) { s.raw(framePushPromise, flagEndHeaders, 1, 0, 0, 0, 2) }, errPush, nil},
	{"idle DATA", func(s *script) { s.raw(frameData, 0, 1) }, errIdleStream, nil},
	{"idle reset", func(s *script) { s.raw(frameReset, 0, 1, 0, 0, 0, 8) }, errIdleStream, nil},
	{"idle credit", func(s *script) { _ = s.WriteWindowUpdate(1, 1) }, errIdleStream, nil},
	{"even stream", func(s *script) { s.get(2) }, errStreamID, nil},
	{"falling stream", func(s *script) { s.get(3); s.get(1) }, errStreamID, nil},
	{"interrupted block", func(s *script) { s.raw(frameHeaders, 0, 1); s.raw(0xff, 0, 1) }, errContinuation, nil},
	{"block that changes stream", func(s *script) { s.raw(frameHeaders, 0, 1); s.raw(frameContinuation, 0, 3) }, errContinuation, nil},
	{"block never begun", func(s *script) { s.raw(frameContinuation, 0, 1) }, errContinuation, nil},
	{"push setting", func(s *script) { s.set(framing.SettingEnablePush, 2) }, errSetting, nil},
	{"frame size setting", func(s *script) { s.set(framing.SettingMaxFrameSize, maxFrame-1) }, errSetting, nil},
	{"window setting", func(s *script) { s.set(framing.SettingInitialWindowSize, maxWindow+1) }, errOverflow, nil},
	{"setting that overflows a stream", func(s *script) {
		s.get(1)
		_ = s.WriteWindowUpdate(1, 1)
		s.set(framing.SettingInitialWindowSize, maxWindow)
	}, errOverflow, nil},
	{"many settings", func(s *script) { _ = s.WriteSettings(make([]framing.Setting, maxSettings+1)...) }, errSettings, nil},
	{"no credit", func(s *script) { _ = s.WriteWindowUpdate(0, 0) }, errNoCredit, nil},
	{"too much credit", func(s *script) { _ = s.WriteWindowUpdate(0, maxWindow) }, errOverflow, nil},
	{"index 0", func(s *script) { s.headers(1, true, 1, []byte{0x80}) }, errCompression, nil},
	{"cut field", func(s *script) { s.headers(1, true, 9, []byte{0, 5, 'a'}) }, errCompression, nil},
	{"large table", func(s *script) { s.headers(1, true, 9, []byte{0x3f, 0xe2, 0x1f}) }, errCompression, nil},
	{"block of many frames", func(s *script) { s.headers(1, true, 1, make([]byte, spareFrames+1)) }, errBlockSize, nil},
	{"block of many bytes", func(s *script) { s.headers(1, true, maxFrame, make([]byte, minBlock+1)) }, errBlockSize, nil},
	{"rapid resets", repeat(func(s *script, id uint32) { s.get(id); s.raw(frameReset, 0, id, 0, 0, 0, 8) }), errResets, nil},
	{"provoked resets", repeat(func(s *script, id uint32) { s.get(id); _ = s.WriteWindowUpdate(id, 0) }), errResets, errNoCredit},
	{"pings", repeat(func(s *script, _ uint32) { _ = s.WritePing(false, [8]byte{}) }), errChatter, nil},
	{"tiny credit", repeat(func(s *script, _ uint32) { _ = s.WriteWindowUpdate(0, 1) }), errChatter, nil},
	{"empty DATA", func(s *script) { s.post(1); repeat(func(s *script, _ uint32) { s.raw(frameData, 0, 1) })(s) }, errChatter, nil},

	{"DATA after the end", func(s *script) { s.get(1); s.raw(frameData, 0, 1, 0) }, nil, errEnded},
	{"trailer after the end", func(s *script) { s.get(1); s.fields(1, true, "a", "b") }, nil, errEnded},
	{"trailer with no end", func(s *script) { s.post(1); s.fields(1, false, "a", "b") }, nil, errTrailer},
	{"pseudo-header in a trailer", func(s *script) { s.post(1); s.fields(1, true, ":path", "/") }, nil, errPseudo},
	{"long body", func(s *script) {
		s.fields(1, false, request("POST", "content-length", "1")...)
		s.raw(frameData, 0, 1, 0, 0)
	}, nil, errLength},
	{"short body", func(s *script) {
		s.fields(1, false, request("POST", "content-length", "2")...)
		s.raw(frameData, flagEndStream, 1, 0)
	}, nil, errLength},
	{"overrun window", func(s *script) {
		s.post(1)
		for range 4 {
			s.raw(frameData, 0, 1, make([]byte, maxFrame)...)
		}
	}, nil, errWindow},
	{"too much credit for a stream", func(s *script) { s.get(1); _ = s.WriteWindowUpdate(1, maxWindow) }, nil, errOverflow},
	{"too many streams", func(s *script) {
		for i := range testLimits.MaxStreams + 1 {
			s.get(uint32(2*i + 1))
		}
	}, nil, errRefused},
}

func TestAViolationEndsItsStreamOrItsConnection(t *testing.T) {
	for _, test := range violations {
		t.Run(test.name, func(t *testing.T) {
			s, client := greeted(t)
			test.send(client)
			if s.feed(client.take()); s.err != test.err || s.fault != test.fault {
				t.Fatalf("got %v and %v, want %v and %v", s.err, s.fault, test.err, test.fault)
			}
			kind, want := frameGoAway, test.err
			if want == nil {
				kind, want = frameReset, test.fault
			}
			if out := s.output(); !slices.ContainsFunc(out, func(f sent) bool { return f.kind == kind && f.code == want.Code }) {
				t.Errorf("the client is not told: %+v", out)
			}
		})
	}
}

func TestAConnectionMustOpenWithThePrefaceAndSettings(t *testing.T) {
	for _, in := range []string{"G", preface[:23] + "x", preface + "\x00\x00\x00\x04\x01\x00\x00\x00\x00"} {
		s := newServer(t)
		if s.feed([]byte(in)); s.err != errPreface {
			t.Errorf("%q gives %v", in, s.err)
		}
	}
}

func TestAWarningBeforeThePrefaceLosesNoRequest(t *testing.T) {
	s, client := newServer(t), newScript().greet()
	s.Warn()
	client.get(1)
	if s.feed(client.take()); s.err != nil || s.opened[1] == nil {
		t.Errorf("the request is lost; error: %v", s.err)
	}
}

func TestNoStreamOpensAfterGoAwayAndItsIdentifierNeverRises(t *testing.T) {
	s, client := greeted(t)
	client.post(1)
	s.feed(client.take())
	s.GoAway(nil)
	client.fields(3, false, request("POST", "x-sum", "1")...)
	client.raw(frameData, 0, 3, 0)
	client.fields(1, true, "x-sum", "1") // which the dropped block put in the table
	s.feed(client.take())
	s.Warn()
	s.GoAway(errChatter)
	if s.err != nil || s.opened[3] != nil || string(s.opened[1].Trailer) != "X-Sum: 1\r\n\r\n" {
		t.Errorf("error %v after %q", s.err, s.events)
	}
	for _, f := range s.output() {
		if f.kind == frameGoAway && f.number != 1 {
			t.Errorf("a GOAWAY names stream %d", f.number)
		}
	}
}

func TestOnlyTimeThatPassesChangesTheAllowance(t *testing.T) {
	s, client := greeted(t)
	for _, s.clock = range []time.Duration{time.Hour, time.Minute, 2 * time.Hour, 3 * time.Hour} {
		for range allowance / 2 {
			_ = client.WritePing(false, [8]byte{})
		}
		if s.feed(client.take()); s.err != nil {
			t.Fatalf("at %v: %v", s.clock, s.err)
		}
	}
}

func TestABlockMayOpenWithTwoTableSizes(t *testing.T) {
	s, client := greeted(t)
	client.post(1)
	client.encoder.SetMaxDynamicTableSize(100)
	client.encoder.SetMaxDynamicTableSize(tableSize)
	client.fields(1, true, "a", "b")
	if s.feed(client.take()); s.err != nil || string(s.opened[1].Trailer) != "A: b\r\n\r\n" {
		t.Errorf("error %v after %q", s.err, s.events)
	}
}

func TestAPingsAnswerConfirmsOnlyWhatCameBeforeIt(t *testing.T) {
	s, client := greeted(t)
	client.get(1)
	s.feed(client.take())
	st := s.opened[1]
	s.SendData(st, counter[:10], nil, false)
	s.pumpAll()
	s.Ping()
	ping := s.output()[1]
	s.SendData(st, counter[:7], nil, false)
	s.pumpAll()
	_ = client.WritePing(true, [8]byte{0xff})
	if s.feed(client.take()); !s.Pinging() {
		t.Error("an answer to no PING was taken")
	}
	_ = client.WritePing(true, [8]byte([]byte(ping.data)))
	if s.feed(client.take()); s.Pinging() || s.Unconfirmed() != 7 || s.Delivered(st) {
		t.Errorf("%d bytes are unconfirmed; pinging: %t", s.Unconfirmed(), s.Pinging())
	}
}

func TestStreamsTakeTurnsAFrameEach(t *testing.T) {
	s, client := greeted(t)
	client.get(1)
	client.get(3)
	s.feed(client.take())
	s.SendData(s.opened[1], counter[:maxFrame+1], nil, true)
	s.SendData(s.opened[3], counter[:1], nil, true)
	s.pumpAll()
	want := []sent{
		{stream: 1, data: string(counter[:maxFrame])},
		{stream: 3, data: string(counter[:1]), ends: true},
		{stream: 1, data: string(counter[maxFrame:][:1]), ends: true},
	}
	if !reflect.DeepEqual(s.output(), want) {
		t.Error("the short reply did not come between the frames of the long one")
	}
}
