package compat

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/bridge"
	"github.com/fastserve/fastserve/internal/http1"
	"github.com/fastserve/fastserve/internal/test/kit"
)

// spare names the fields that may differ in a used context, because fasthttp writes each
// before it reads it. Any other, a new release's included, must be as in a new context.
var spare = []string{
	"bufK", "bufV", "buf", "fullURI", "URI.requestURI", "terminatorSearched", // scratch space
	"hostRaw", "hostParsed", // a cache, whose effect shows in the next request's host
	"r", "ctx", // pointers back to the owner
	"timeoutTimer", // stopped by TimeoutHandler
}

// stateOf lists the values within a context. Memory that holds nothing counts as absent.
func stateOf(ctx *fasthttp.RequestCtx, ignored ...string) (state []string) {
	var walk func(path string, v reflect.Value)
	walk = func(path string, v reflect.Value) {
		switch kind := v.Kind(); {
		case v.IsZero() || (kind == reflect.Slice || kind == reflect.Chan) && v.Len() == 0:
		case v.Type() == reflect.TypeFor[*fasthttp.Server]():
			state = append(state, fmt.Sprint(path, " can be cancelled: ", ctx.Done() != nil))
		case kind == reflect.Pointer:
			walk(path, v.Elem())
		case kind == reflect.Struct && v.Type().PkgPath() != "time":
			for f, value := range v.Fields() {
				if !slices.Contains(spare, f.Name) && !slices.Contains(spare, v.Type().Name()+"."+f.Name) && !slices.Contains(ignored, f.Name) {
					walk(path+"."+f.Name, value)
				}
			}
		default:
			state = append(state, fmt.Sprint(path, " = ", v))
		}
	}
	walk("ctx", reflect.ValueOf(ctx))
	return state
}

func differences(used, fresh []string) []string {
	return slices.DeleteFunc(slices.Concat(used, fresh), func(s string) bool { return slices.Contains(used, s) && slices.Contains(fresh, s) })
}

// A deed is one thing that user code can do to a context.
type deed struct {
	name string
	do   func(*fasthttp.RequestCtx)
}

// allDeeds calls each exported method, and sets each exported flag, of each part of a context.
func allDeeds() []deed {
	deeds := []deed{
		{"TimeoutHandler", fasthttp.TimeoutHandler(hello, kit.Patience, "")},
		{"a client's Do", func(ctx *fasthttp.RequestCtx) {
			client := fasthttp.HostClient{Addr: "h", Dial: func(string) (net.Conn, error) { return nil, io.ErrClosedPipe }}
			_ = client.Do(&ctx.Request, &ctx.Response)
		}},
		{"a user value's Close", func(ctx *fasthttp.RequestCtx) { ctx.SetUserValue("k", meddler{ctx}) }},
		{"a stream's Close", func(ctx *fasthttp.RequestCtx) { ctx.SetBodyStream(meddler{ctx}, -1) }},
	}
	for i, part := range partsOf(new(fasthttp.RequestCtx)) {
		t := reflect.TypeOf(part)
		for m := range t.Methods() {
			deeds = append(deeds, deed{t.Elem().Name() + "." + m.Name, func(ctx *fasthttp.RequestCtx) {
				call(reflect.ValueOf(partsOf(ctx)[i]).Method(m.Index))
			}})
		}
		for f := range t.Elem().Fields() {
			if f.IsExported() && f.Type.Kind() == reflect.Bool {
				deeds = append(deeds, deed{t.Elem().Name() + "." + f.Name, func(ctx *fasthttp.RequestCtx) {
					reflect.ValueOf(partsOf(ctx)[i]).Elem().FieldByIndex(f.Index).SetBool(true)
				}})
			}
		}
	}
	return deeds
}

func partsOf(ctx *fasthttp.RequestCtx) []any {
	return []any{ctx, &ctx.Request, &ctx.Response, &ctx.Request.Header, &ctx.Response.Header, ctx.URI(), ctx.QueryArgs(), ctx.PostArgs()}
}

// A meddler changes its context while that is being reset.
type meddler struct{ ctx *fasthttp.RequestCtx }

func (meddler) Read([]byte) (int, error) { return 0, io.EOF }

func (m meddler) Close() error {
	m.ctx.Request.Header.Set("Late", "1")
	m.ctx.TimeoutError("late")
	return nil
}

// An inertConn takes whatever is written or set.
type inertConn struct{ net.Conn }

func (inertConn) Write(p []byte) (int, error)      { return len(p), nil }
func (inertConn) SetDeadline(time.Time) error      { return nil }
func (inertConn) SetReadDeadline(time.Time) error  { return nil }
func (inertConn) SetWriteDeadline(time.Time) error { return nil }
func (inertConn) LocalAddr() net.Addr              { return new(net.TCPAddr) }
func (inertConn) RemoteAddr() net.Addr             { return new(net.TCPAddr) }

func call(method reflect.Value) {
	defer func() { _ = recover() }() // some refuse these arguments, or this state
	var args []reflect.Value
	for t := range method.Type().Ins() {
		args = append(args, argument(t))
	}
	if method.Type().IsVariadic() {
		method.CallSlice(args)
	} else {
		method.Call(args)
	}
}

func argument(t reflect.Type) reflect.Value {
	const text = "Dirt"
	for _, v := range []any{
		text, []byte(text), true, 3, strings.NewReader(text), io.Discard, bufio.NewWriter(io.Discard), new(kit.Log), new(net.TCPAddr), inertConn{},
		bufio.NewReader(strings.NewReader("POST /dirt HTTP/1.1\r\nHost: dirt\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nd\r\n0\r\nDirt: 1\r\n\r\n")),
	} {
		if reflect.TypeOf(v).AssignableTo(t) {
			return reflect.ValueOf(v)
		}
	}
	switch t.Kind() {
	case reflect.Pointer:
		return reflect.New(t.Elem())
	case reflect.Func:
		return reflect.MakeFunc(t, func([]reflect.Value) (results []reflect.Value) {
			for out := range t.Outs() {
				results = append(results, reflect.Zero(out))
			}
			return results
		})
	}
	return reflect.Zero(t)
}

const (
	dirtyHead = "POST /a?b=c HTTP/1.1\r\nHost: h\r\nCookie: d=e\r\nUser-Agent: f\r\nContent-Type: application/x-www-form-urlencoded\r\nContent-Length: 3\r\n\r\n"
	plainHead = "GET / HTTP/1.1\r\nHost: h\r\n\r\n"
)

func TestAResetContextIsAsNewWhateverWasDoneToIt(t *testing.T) {
	deeds, random := allDeeds(), rand.New(rand.NewPCG(1, 2))
	if len(deeds) < 400 {
		t.Fatalf("only %d deeds were found", len(deeds))
	}
	var scripts [][]deed
	for _, d := range deeds {
		scripts = append(scripts, []deed{d})
	}
	for range 20 {
		scripts = append(scripts, slices.Clone(deeds))
		random.Shuffle(len(deeds), reflect.Swapper(scripts[len(scripts)-1]))
	}
	conn := &bridge.Conn{Conn: inertConn{}, ID: 1}
	begin := func(c *bridge.Context, head string) []string {
		var scanner http1.Scanner
		if done, err := scanner.Scan([]byte(head), len(head)); !done {
			t.Fatal(err)
		}
		c.Begin(conn, 1)
		before := stateOf(&c.RequestCtx)
		kit.Check(t, c.TakeHead([]byte(head), &scanner.Head))
		kit.Check(t, c.ParseURI())
		for i := range before {
			before[i] = "before the head: " + before[i]
		}
		return append(before, stateOf(&c.RequestCtx)...)
	}
	for _, on := range []bool{false, true} {
		template := bridge.NewTemplate(&fasthttp.Server{Logger: new(kit.Log), SecureErrorLogMessage: on, ReduceMemoryUsage: on,
			LazyRequestTime: on, NoDefaultDate: on, NoDefaultContentType: on, DisableHeaderNamesNormalizing: on}, nil)
		fresh := begin(template.NewContext(), plainHead)
		for i, script := range scripts {
			c := template.NewContext()
			begin(c, dirtyHead)
			c.Request.SetBodyString("g=h")
			for _, d := range script {
				d.do(&c.RequestCtx)
			}
			c.Reset(0)
			if left := differences(begin(c, plainHead), fresh); len(left) > 0 {
				t.Errorf("script %d, which starts with %s, with the switches on: %v\n%s", i, script[0].name, on, strings.Join(left[:min(len(left), 4)], "\n"))
			}
		}
	}
}

func TestNoHookOrErrorPathLeavesAnythingForALaterRequest(t *testing.T) {
	// These end the context's use, or the connection's, before anything could be left in it.
	deeds := slices.DeleteFunc(allDeeds(), func(d deed) bool {
		return strings.Contains(d.name, "TimeoutError") || strings.Contains(d.name, "Close") || strings.Contains(d.name, "Hijack")
	})
	meddle := func(ctx *fasthttp.RequestCtx) {
		for _, d := range deeds {
			d.do(ctx)
		}
	}
	for name, request := range map[string]string{
		"Handler":       kit.Post("/meddle", "abc"),
		"ExpectHandler": kit.Declare("/", 3, "Expect: 100-continue"),
		"ErrorHandler":  kit.Declare("/", 1<<30),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			used, states := make(chan *fasthttp.RequestCtx, 1), make(chan []string, 1)
			seen := make(chan *fasthttp.RequestCtx, 1)
			dirty := func(ctx *fasthttp.RequestCtx) { meddle(ctx); used <- ctx }
			s := kit.Polled.Start(t, &fasthttp.Server{
				Logger: new(kit.Log), SecureErrorLogMessage: true,
				ExpectHandler: func(ctx *fasthttp.RequestCtx) int { dirty(ctx); return fasthttp.StatusForbidden },
				ErrorHandler:  func(ctx *fasthttp.RequestCtx, _ error) { dirty(ctx) },
				Handler: func(ctx *fasthttp.RequestCtx) {
					if string(ctx.Path()) == "/meddle" {
						dirty(ctx)
						return
					}
					states <- stateOf(ctx, "c", "connID", "connTime", "time")
					seen <- ctx
				},
			})
			ask := func(request string, done <-chan *fasthttp.RequestCtx) *fasthttp.RequestCtx {
				c := s.Dial().Send(request)
				defer s.AwaitMetric(kit.OpenConns, 0)
				defer c.Reset()
				return kit.Receive(t, done)
			}
			ask(plainHead, seen)
			fresh := <-states
			kit.Eventually(t, "a context is reused", func() bool {
				reused := ask(request, used) == ask(plainHead, seen)
				if left := differences(<-states, fresh); len(left) > 0 {
					t.Fatal(strings.Join(left, "\n"))
				}
				return reused
			})
		})
	}
}

func TestSwappingHeadersDoesNotLetALaterErrorQuoteItsHead(t *testing.T) {
	type swapper interface{ Swap(*fasthttp.RequestHeader) }
	if _, ok := any(new(fasthttp.RequestHeader)).(swapper); !ok {
		t.Skip("Swap came with fasthttp v1.81.0")
	}
	t.Parallel()
	s := kit.Polled.Start(t, &fasthttp.Server{
		SecureErrorLogMessage: true,
		Handler:               func(ctx *fasthttp.RequestCtx) { any(&ctx.Request.Header).(swapper).Swap(new(fasthttp.RequestHeader)) },
		ErrorHandler:          func(ctx *fasthttp.RequestCtx, err error) { ctx.Error(err.Error(), fasthttp.StatusBadRequest) },
	})
	for range 20 { // so that some context is certain to be reused
		s.Dial().Send(kit.Get("/")).Want(200)
		reply := s.Dial().Send(kit.Get("/", "Authorization: secret", "Trailer: Content-Length")).Want(400)
		if strings.Contains(fmt.Sprint(reply.Body, s.Log), "secret") {
			t.Fatal(reply.Body, s.Log)
		}
	}
}
