package admission

import (
	"net"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/valyala/fasthttp"
)

func shapeOf(method, path string) string {
	return string(appendShape(make([]byte, 0, maxName), []byte(method), []byte(path)))
}

func TestAShapeCollapsesIdentifiers(t *testing.T) {
	for path, want := range map[string]string{
		"/":                      "GET /",
		"/api/v2/users/7/orders": "GET /api/v2/users/*/orders",
		"/files/f47ac10b-58cc-4372-a567-0e02b2c3d479/": "GET /files/*/",
		"/static/app.js":                "GET /static/*",
		"/reset_password/a@b":           "GET /reset_password/*",
		"/<b>/\"\n/é":                   "GET /*/*/*",
		"/" + strings.Repeat("a", 25):   "GET /*",
		strings.Repeat("/abcdefghi", 9): "GET " + strings.Repeat("/abcdefghi", 7) + "/abcde",
	} {
		if got := shapeOf("GET", path); got != want {
			t.Errorf("%q has the shape %q, want %q", path, got, want)
		}
	}
}

func FuzzAShapeIsSafeToShow(f *testing.F) {
	f.Add("GET", "/users/7")
	f.Add("\"}\n/", "x/\xff{[`@/"+strings.Repeat("a/", 60))
	safe := regexp.MustCompile(`^[\w/*-]* [\w/*-]*$`)
	f.Fuzz(func(t *testing.T, method, path string) {
		if shape := shapeOf(method, path); len(shape) > maxName || !safe.MatchString(shape) {
			t.Errorf("%q %q has the shape %q", method, path, shape)
		}
	})
}

func TestLimitedRoutesNamesOnlyWhatTheApplicationServes(t *testing.T) {
	for _, c := range []struct {
		name   string
		status int
		want   string
	}{
		{"", fasthttp.StatusOK, "GET /users/*"},
		{"", fasthttp.StatusNotFound, "other"},
		{"users", fasthttp.StatusNotFound, "users"},
		{"a" + strings.Repeat("é", 50), fasthttp.StatusOK, "a" + strings.Repeat("é", 39)},
	} {
		w := newWorld(0)
		w.config.Route = func(*fasthttp.RequestCtx) string { return c.name }
		w.aim(simTarget, simDeadline)
		w.poisson(w.pool(8, w.about(20*ms)).at("/users/7").with(func(r *request) { r.status = c.status }), 1200, 2*second)
		want := []RouteLimit{{c.want, w.gate.Limit(), w.gate.InFlight()}}
		if got := w.gate.LimitedRoutes(); !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
		if w.run(5 * second); len(w.gate.LimitedRoutes()) > 0 {
			t.Errorf("an idle gate limits %v", w.gate.LimitedRoutes())
		}
	}
}

func TestClientsAreToldApartByAddressUnlessConfigNamesThem(t *testing.T) {
	s := settings{Config: Config{Client: func(ctx *fasthttp.RequestCtx) []byte { return ctx.Request.Header.Peek("Key") }}}
	identify := func(client string) string {
		ip, key, _ := strings.Cut(client, " ")
		ctx := get("/work")
		ctx.SetRemoteAddr(&net.TCPAddr{IP: net.ParseIP(ip)})
		ctx.Request.Header.Set("Key", key)
		return string(s.identify(ctx))
	}
	for pair, same := range map[[2]string]bool{
		{"192.0.2.1", "192.0.2.2"}:         false,
		{"192.0.2.1", "::ffff:192.0.2.1"}:  true,
		{"2001:db8::1", "2001:db8::2"}:     true,
		{"2001:db8::1", "2001:db8:0:1::1"}: false,
		{"192.0.2.1 a", "192.0.2.2 a"}:     true,
		{"192.0.2.1 a", "192.0.2.1 b"}:     false,
	} {
		if got := identify(pair[0]) == identify(pair[1]); got != same {
			t.Errorf("%q are the same client: %v", pair, got)
		}
	}
}
