package admin

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"strings"

	"github.com/valyala/fasthttp"
)

var (
	//go:embed status.html
	statusHTML string
	//go:embed status.css
	statusCSS string
	//go:embed status.js
	statusJS string
)

// Status is what the page shows besides the metrics.
type Status struct {
	Version       string            `json:"version"`
	UptimeSeconds float64           `json:"uptime_seconds"`
	Servers       map[string]Server `json:"servers"` // by name
}

// Server is one server's part of a Status.
type Server struct {
	Backends []Backend `json:"backends,omitempty"`
	Routes   []Route   `json:"limited_routes,omitempty"`
}

// Backend is a row of the table of backends. The first three numbers are connections.
type Backend struct {
	Name     string `json:"name"`
	State    string `json:"state"`
	Active   int    `json:"active"`
	Idle     int    `json:"idle"`
	Streams  int    `json:"streams"`
	Requests uint64 `json:"requests"`
	Failures uint64 `json:"failures"`
}

// Route is a row of the table of limited routes.
type Route struct {
	Name     string `json:"name"`
	Limit    int    `json:"limit"`
	InFlight int    `json:"in_flight"`
}

// statusPage is one self-contained page. It polls /metrics and /status.json and keeps the
// history itself, so the server stores nothing for it.
type statusPage struct{ html, policy string }

func newStatusPage() statusPage {
	return statusPage{
		html: strings.NewReplacer(
			"<style></style>", "<style>"+statusCSS+"</style>",
			"<script></script>", "<script>"+statusJS+"</script>",
		).Replace(statusHTML),
		policy: "default-src 'none'; connect-src 'self'; img-src data:; style-src " + hashSource(statusCSS) + "; script-src " + hashSource(statusJS),
	}
}

func hashSource(text string) string {
	// Browsers hash the text after making its line ends LF.
	sum := sha256.Sum256([]byte(strings.ReplaceAll(text, "\r\n", "\n")))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

func (p statusPage) serve(ctx *fasthttp.RequestCtx) {
	ctx.SetContentType("text/html; charset=utf-8")
	ctx.Response.Header.Set(fasthttp.HeaderContentSecurityPolicy, p.policy)
	ctx.SetBodyString(p.html)
}
