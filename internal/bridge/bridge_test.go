package bridge

import (
	"errors"
	"testing"
	"time"

	"github.com/valyala/fasthttp"
)

func TestEveryFieldIsFound(t *testing.T) {
	if err := Check(); err != nil {
		t.Fatal(err)
	}
}

func TestBeginSetsWhatTheHandlerReads(t *testing.T) {
	c := NewTemplate(&fasthttp.Server{Name: "a\r\nb", NoDefaultDate: true}, nil).NewContext()
	opened, now := time.Unix(1, 0), time.Unix(2, 0)
	c.Begin(&Conn{ID: 7, Opened: opened, TLS: true}, 3)
	c.SetTime(now)
	if err := c.ParseHead([]byte("GET /x HTTP/1.1\r\nHost: h\r\n\r\n")); err != nil {
		t.Fatal(err)
	}
	if c.ConnID() != 7 || c.ConnRequestNum() != 3 || c.ConnTime() != opened || c.Time() != now || c.URI().String() != "https://h/x" {
		t.Error(c.ConnID(), c.ConnRequestNum(), c.ConnTime(), c.Time(), c.URI())
	}
	if got := c.Response.Header.String(); got != "HTTP/1.1 200 OK\r\nServer: a  b\r\n\r\n" {
		t.Errorf("reply head %q", got)
	}
}

func TestCancelReachesOneContextOnly(t *testing.T) {
	template := NewTemplate(&fasthttp.Server{}, nil)
	one, other := template.NewContext(), template.NewContext()
	one.Cancel()
	one.Cancel()
	if one.Err() == nil || !one.Cancelled() || other.Err() != nil || other.Done() == nil {
		t.Error(one.Err(), other.Err())
	}
}

func TestParseHeadSettlesTheHost(t *testing.T) {
	for head, want := range map[string]string{
		"GET /a://u@b HTTP/1.1\r\nHost: h\r\n\r\n":     "h",
		"GET http://abs?x HTTP/1.1\r\nHost: h\r\n\r\n": "abs",
		"OPTIONS * HTTP/1.1\r\nHost: h\r\n\r\n":        "h",
		"CONNECT a:1 HTTP/1.1\r\nHost: a:1\r\n\r\n":    "a:1",
		"GET / HTTP/1.1\r\nHost: u@h\r\n\r\n":          "",
		"GET http://u@a/ HTTP/1.1\r\nHost: h\r\n\r\n":  "",
		"GET http:///x HTTP/1.1\r\nHost: h\r\n\r\n":    "",
		"GET //u@a/ HTTP/1.0\r\n\r\n":                  "",
		"CONNECT u@a:1 HTTP/1.1\r\nHost: h\r\n\r\n":    "",
		"GET / HTTP/1.1\r\nHost: h\r\n\r\nmore":        "",
	} {
		c := NewTemplate(&fasthttp.Server{}, nil).NewContext()
		err := c.ParseHead([]byte(head))
		if got := string(c.Request.Header.Host()); (err != nil) != (want == "") || err == nil && got != want {
			t.Errorf("%q: host %q, error %v", head, got, err)
		}
	}
}

func TestErrorsHaveFasthttpsTypes(t *testing.T) {
	cause := errors.New("cause")
	if err, ok := errors.AsType[*fasthttp.ErrSmallBuffer](SmallBuffer(cause)); !ok || err.Error() != "cause" {
		t.Error(err)
	}
	if err, ok := errors.AsType[fasthttp.ErrBrokenChunk](BrokenChunk(cause)); !ok || err.Error() != "cause" {
		t.Error(err)
	}
}
