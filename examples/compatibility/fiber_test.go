package compatibility_test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/internal/test/kit"
)

// The apps of both versions of Fiber are built to pass the checks in this file.

const bodyLimit = 64 << 10

var page = strings.Repeat("a line worth compressing\n", 2000)

// A fixture is what an app needs from its test.
type fixture struct {
	root string        // has page.txt
	goOn chan struct{} // lets a stream send its second line
}

func newFixture(t *testing.T) fixture {
	f := fixture{t.TempDir(), make(chan struct{}, 1)}
	if err := os.WriteFile(filepath.Join(f.root, "page.txt"), []byte(page), 0o600); err != nil {
		t.Fatal(err)
	}
	return f
}

func (f fixture) stream(w *bufio.Writer) {
	fmt.Fprintln(w, "first")
	if w.Flush() == nil {
		<-f.goOn
		fmt.Fprintln(w, "second")
	}
}

func (f fixture) checkApp(s site) {
	checkRoutes(s)
	checkMiddleware(s)
	s.expectStream("/stream", f.goOn)
}

func checkRoutes(s site) {
	s.expect(`200 {"name":"Ada","page":"2"}`, "GET", "/users/Ada?page=2", "")
	s.expect("200 ", "HEAD", "/users/Ada", "")
	s.expect("201 Ada", "POST", "/users", `{"name":"Ada"}`, "Content-Type: application/json")
	s.expect("201 Ada", "POST", "/users", "name=Ada", "Content-Type: application/x-www-form-urlencoded")
	s.expect("405 Method Not Allowed", "DELETE", "/users", "")
	s.expect("200 mounted", "GET", "/sub/route", "")
	s.expect("200 f.txt has 5 bytes", "POST", "/upload",
		"--b\r\nContent-Disposition: form-data; name=f; filename=f.txt\r\n\r\nhello\r\n--b--\r\n", "Content-Type: multipart/form-data; boundary=b")
	s.expect("206 line", "GET", "/files/page.txt", "", "Range: bytes=2-5")
	s.expect("200 "+page, "GET", "/files/page.txt", "", "Accept-Encoding: identity")
	checkBodyLimit(s)
	scheme, _, _ := strings.Cut(s.url, ":")
	s.expect("200 "+s.url+" "+scheme+" 127.0.0.1", "GET", "/whoami", "")
}

// checkBodyLimit sends fasthttp only the head. It closes as soon as it has refused, so a
// body that it has not read would reset the connection, and might take the reply with it.
func checkBodyLimit(s site) {
	const want = "413 Request Entity Too Large"
	if s.mode != reference {
		s.expect(want, "POST", "/users", strings.Repeat("x", bodyLimit+1), "Expect: 100-continue")
		return
	}
	nc, err := net.Dial("tcp", strings.TrimPrefix(s.url, "http://"))
	s.must(err)
	defer nc.Close()
	reply := kit.NewClient(s.T, nc).Ask(kit.Declare("/users", bodyLimit+1))
	s.equal("POST /users", fmt.Sprint(reply.StatusCode, " ", reply.Text), want)
}

func checkMiddleware(s site) {
	s.expect("500 on purpose", "GET", "/panic", "")

	resp := s.expect("200 "+page, "GET", "/page", "", "Origin: https://example.com", "X-Request-ID: mine")
	s.equal("compress", fmt.Sprint(resp.Uncompressed), "true")
	s.equal("cors", resp.Header.Get("Access-Control-Allow-Origin"), "*")
	s.equal("helmet", resp.Header.Get("X-Content-Type-Options"), "nosniff")
	s.equal("requestid", resp.Header.Get("X-Request-ID"), "mine")
	s.expect("304 ", "GET", "/page", "", "If-None-Match: "+resp.Header.Get("ETag"))
	s.expect("204 ", "OPTIONS", "/page", "", "Origin: https://example.com", "Access-Control-Request-Method: PUT")

	s.expect("200 within the limit", "GET", "/limited", "")
	s.expect("429 Too Many Requests", "GET", "/limited", "")

	cookie, _, _ := strings.Cut(s.expect("200 visit 1", "GET", "/session", "").Header.Get("Set-Cookie"), ";")
	s.expect("200 visit 2", "GET", "/session", "", "Cookie: "+cookie)
}

// checkNeedsRouteTree pins the reason for the call of app.Handler before engine.New.
func checkNeedsRouteTree(t *testing.T, unbuilt *fasthttp.Server) {
	s := serve(t, polled, unbuilt)
	s.equal("status", s.open("GET", "/", "").Status, "404 Not Found")
}

// A slowRoute is a handler's work that a shutdown has to wait for.
type slowRoute struct {
	entered, resume chan struct{}
	events          chan string
}

func newSlowRoute() slowRoute {
	return slowRoute{make(chan struct{}), make(chan struct{}), make(chan string, 2)}
}

func (r slowRoute) work() {
	close(r.entered)
	<-r.resume
	r.events <- "handler"
}

func (r slowRoute) hook() error {
	r.events <- "hook"
	return nil
}

// checkDrain checks that the app's shutdown stops the engine, loses no request, and
// runs the app's own hook last.
func (r slowRoute) checkDrain(s site, shutdown func() error) {
	stopped := make(chan error, 1)
	go func() {
		<-r.entered
		stopped <- shutdown()
	}()
	go func() {
		defer close(r.resume)
		<-r.entered
		for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
			c, err := net.Dial("tcp", strings.TrimPrefix(s.url, "http://"))
			if err != nil {
				return
			}
			_ = c.Close()
		}
		s.Error("the engine is still listening")
	}()
	s.expect("200 ", http.MethodGet, "/", "")
	s.client.CloseIdleConnections()
	s.must(<-stopped)
	s.equal("order", <-r.events+", "+<-r.events, "handler, hook")
}
