package http2

// A Code says why a stream or a connection ended (section 7).
type Code uint32

// The codes that a server sends.
const (
	NoError            Code = 0x0
	ProtocolError      Code = 0x1
	InternalError      Code = 0x2
	FlowControlError   Code = 0x3
	StreamClosed       Code = 0x5
	FrameSizeError     Code = 0x6
	RefusedStream      Code = 0x7
	Cancel             Code = 0x8
	CompressionError   Code = 0x9
	EnhanceYourCalm    Code = 0xb
	InadequateSecurity Code = 0xc
)

// An Error is something that a client may not do, and the code that says so. Its
// reason quotes nothing that the client sent.
type Error struct {
	Code   Code
	Reason string
}

func (e *Error) Error() string { return e.Reason }

// The errors that end a connection.
var (
	errPreface      = &Error{ProtocolError, "the connection does not begin with the preface and SETTINGS"}
	errFrameSize    = &Error{FrameSizeError, "a frame has the wrong size"}
	errFrameStream  = &Error{ProtocolError, "a frame is on the wrong kind of stream"}
	errPadding      = &Error{ProtocolError, "a frame has more padding than payload"}
	errPush         = &Error{ProtocolError, "a client cannot push"}
	errIdleStream   = &Error{ProtocolError, "a frame is for a stream that was never opened"}
	errStreamID     = &Error{ProtocolError, "a request has an even or a used stream identifier"}
	errContinuation = &Error{ProtocolError, "a header block is interrupted, or was never begun"}
	errSetting      = &Error{ProtocolError, "a setting is out of range"}
	errCompression  = &Error{CompressionError, "a header block cannot be decoded"}
	errBlockSize    = &Error{EnhanceYourCalm, "a header block has too many bytes or frames"}
	errSettings     = &Error{EnhanceYourCalm, "a SETTINGS frame has too many entries"}
	errResets       = &Error{EnhanceYourCalm, "too many streams were reset"}
	errChatter      = &Error{EnhanceYourCalm, "too many frames did no work"}
)

// The errors that end a stream or, on stream 0, a connection.
var (
	errDependency = &Error{ProtocolError, "a stream depends on itself"}
	errNoCredit   = &Error{ProtocolError, "a WINDOW_UPDATE adds nothing"}
	errOverflow   = &Error{FlowControlError, "a window would pass 2^31-1"}
	errWindow     = &Error{FlowControlError, "DATA exceeds the window"}
	errEnded      = &Error{StreamClosed, "a request goes on after its end"}
	errRefused    = &Error{RefusedStream, "too many streams are open"}
	errPseudo     = &Error{ProtocolError, "a pseudo-header is missing, repeated, unknown, late or invalid"}
	errFieldName  = &Error{ProtocolError, "a field name is not a lower-case token"}
	errFieldValue = &Error{ProtocolError, "a field value has a line end, a NUL or outer white space"}
	errHopByHop   = &Error{ProtocolError, "a field is specific to an HTTP/1 connection"}
	errHost       = &Error{ProtocolError, "host differs from :authority"}
	errLength     = &Error{ProtocolError, "content-length is malformed, repeated, or not the length of the body"}
	errTrailer    = &Error{ProtocolError, "a trailer does not end its stream"}
)
