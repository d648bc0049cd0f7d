package compatibility_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/valyala/fasthttp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/fastserve/fastserve/engine"
)

// gRPC is HTTP/2 with bodies that stream both ways and a status in the trailer, so a
// plain fasthttp handler can serve grpc-go's client.
func Example_gRPC() {
	srv, err := engine.New(&fasthttp.Server{Handler: shouter, StreamRequestBody: true}, engine.WithH2C())
	check(err)
	ln := listen()
	go func() { check(srv.Serve(ln)) }()
	defer func() { check(srv.Shutdown()) }()

	client, err := grpc.NewClient(ln.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	check(err)
	defer client.Close()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()

	var answer wrapperspb.StringValue
	check(client.Invoke(ctx, "/example.Shouter/Once", wrapperspb.String("hello"), &answer))
	fmt.Println(answer.Value)
	fmt.Println(client.Invoke(ctx, "/example.Shouter/Whisper", wrapperspb.String("hello"), &answer))

	// Each answer is read before the next message is sent.
	call, err := client.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/example.Shouter/Chat")
	check(err)
	for _, word := range []string{"one", "two"} {
		check(call.SendMsg(wrapperspb.String(word)))
		check(call.RecvMsg(&answer))
		fmt.Println(answer.Value)
	}
	check(call.CloseSend())
	fmt.Println(call.RecvMsg(&answer), call.Trailer().Get("answers"))

	// Output:
	// HELLO
	// rpc error: code = Unimplemented desc = no such method
	// ONE
	// TWO
	// EOF [2]
}

// shouter answers each message with the same text in capitals. On the wire, a unary
// call is a stream of one message.
func shouter(ctx *fasthttp.RequestCtx) {
	ctx.SetContentType("application/grpc")
	switch string(ctx.Path()) {
	case "/example.Shouter/Once", "/example.Shouter/Chat":
		check(ctx.Response.Header.SetTrailer("Grpc-Status, Grpc-Message, Answers"))
		ctx.SetBodyStream(&shouts{in: ctx.RequestBodyStream(), header: &ctx.Response.Header}, -1)
	default: // with no body, the status goes in the head
		setStatus(&ctx.Response.Header, status.New(codes.Unimplemented, "no such method"))
	}
}

func setStatus(h *fasthttp.ResponseHeader, s *status.Status) {
	h.Set("Grpc-Status", strconv.Itoa(int(s.Code())))
	h.Set("Grpc-Message", s.Message())
}

// shouts is a reply's body, which reads the request's as it goes.
type shouts struct {
	in      io.Reader
	header  *fasthttp.ResponseHeader
	unsent  bytes.Buffer
	answers int
}

func (s *shouts) Read(p []byte) (int, error) {
	if s.unsent.Len() == 0 {
		var text wrapperspb.StringValue
		if err := readMessage(s.in, &text); err != nil {
			s.fillTrailer(err)
			return 0, io.EOF
		}
		check(writeMessage(&s.unsent, wrapperspb.String(strings.ToUpper(text.Value))))
		s.answers++
	}
	return s.unsent.Read(p)
}

func (s *shouts) fillTrailer(err error) {
	s.header.Set("Answers", strconv.Itoa(s.answers))
	if errors.Is(err, io.EOF) {
		setStatus(s.header, status.New(codes.OK, ""))
	} else {
		setStatus(s.header, status.New(codes.Internal, "cannot read the message"))
	}
}

// A prefix comes before each message.
type prefix struct {
	Compressed bool
	Length     uint32
}

// readMessage returns io.EOF only if the stream ends between two messages.
func readMessage(r io.Reader, m proto.Message) error {
	var p prefix
	if err := binary.Read(r, binary.BigEndian, &p); err != nil {
		return err
	}
	if p.Compressed || p.Length > 1<<20 {
		return errors.New("the message is compressed, or too large")
	}
	data := make([]byte, p.Length)
	if _, err := io.ReadFull(r, data); err != nil {
		return io.ErrUnexpectedEOF
	}
	return proto.Unmarshal(data, m)
}

func writeMessage(w io.Writer, m proto.Message) error {
	data, err := proto.Marshal(m)
	if err != nil {
		return err
	}
	if err := binary.Write(w, binary.BigEndian, prefix{Length: uint32(len(data))}); err != nil {
		return err
	}
	_, err = w.Write(data)
	return err
}
