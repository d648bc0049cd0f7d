package proxy

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/valyala/fasthttp"
)

// beyondSockets is more than the sockets between the proxy and a user can hold.
const beyondSockets = 8 << 20

var noise = func() string {
	b := make([]byte, beyondSockets)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return string(b)
}()

func described(length int, body string) string {
	return fmt.Sprintf("%d %x", length, sha256.Sum256([]byte(body)))
}

// startService returns a backend that describes what is posted to it, and has noise in
// each kind of framing.
func startService(t *testing.T) (url string, posts *atomic.Int32) {
	posts = new(atomic.Int32)
	return startHandler(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/sized":
			w.Header().Set("Content-Length", strconv.Itoa(len(noise)))
		case "/closed":
			w.Header().Set("Transfer-Encoding", "identity")
		case "/chunked":
			defer w.Header().Set(http.TrailerPrefix+"X-Sum", "7")
		case "/cut":
			defer panic(http.ErrAbortHandler)
		case "/other":
			return
		default:
			posts.Add(1)
			body, _ := io.ReadAll(r.Body)
			_, _ = io.WriteString(w, described(int(r.ContentLength), string(body)))
			return
		}
		_, _ = io.WriteString(w, noise)
	}), posts
}

func oneWorker(c *Config) { c.MaxConnections = 1 }

// startUpload sends all of a body but its last byte, and returns how to finish it.
func (u user) startUpload(body string, length int) (finish func() outcome) {
	t := u.f.t
	r, w := io.Pipe()
	t.Cleanup(func() { r.Close() })
	done := u.start(u.request("/", r, length))
	_, err := io.WriteString(w, body[:len(body)-1])
	must(t, err)
	return func() outcome {
		_, _ = io.WriteString(w, body[len(body)-1:])
		w.Close()
		return receive(t, done)
	}
}

func TestABodyOfUnknownLengthReachesTheBackendWithOne(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		url, _ := startService(t)
		u := startProxy(t, url, func(c *Config) { c.BufferRequests = BufferAlways }).newUser(p)
		for _, size := range []int{0, 3, bufferSize, bufferSize + 1, 1 << 20} {
			u.post(noise[:size], -1).expect(t, 200, described(size, noise[:size]))
		}
		startProxy(t, url).newUser(p).post("a=1", -1).expect(t, 200, described(3, "a=1"))
		startProxy(t, url, neverBuffer).newUser(p).post("a=1", -1).expect(t, 200, described(-1, "a=1"))
	})
}

func TestSlowUploadsHoldNeitherABackendNorAPlaceAtTheGate(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		url, posts := startService(t)
		f := startProxyIn(t, surroundings{maxRequests: 1}, url, oneWorker, func(c *Config) { c.BufferRequests = BufferAlways })
		uploads := []struct{ size, length int }{{20_000, 20_000}, {200_000, 200_000}, {1 << 20, 1 << 20}, {20_000, -1}}
		var finishes []func() outcome
		for i, up := range uploads {
			finishes = append(finishes, f.newUser(p).startUpload(noise[:up.size], up.length))
			f.await("the upload waits", func() bool { return int(f.handled.Load()) == i+1 && f.gate.InFlight() == 0 })
		}
		f.await("the large one is on disk", func() bool { return f.metric("spool_bytes") > 0 })
		if f.newUser(p).get("/other").expect(t, 200, ""); posts.Load() > 0 {
			t.Error("the backend had a request before its body")
		}
		for i, up := range uploads {
			finishes[i]().expect(t, 200, described(up.size, noise[:up.size]))
		}
	})
}

func TestAnUploadThatFindsTheGateFullAtItsEndGetsTheOverloadReply(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		url, posts := startService(t)
		f := startProxyIn(t, surroundings{maxRequests: 1}, url)
		finish := f.newUser(p).startUpload(noise[:100_000], 100_000)
		f.await("the upload waits", func() bool { return f.handled.Load() == 1 && f.gate.InFlight() == 0 })
		ticket, _ := f.gate.Admit(new(fasthttp.RequestCtx), 0)
		defer ticket.Release(0)
		if finish().expect(t, 503, overloaded); posts.Load() > 0 {
			t.Error("the backend had a request beyond the limit")
		}
	})
}

func TestALongBodyOfUnknownLengthStreamsOutsideThePool(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		url, posts := startService(t)
		f, body := startProxy(t, url, oneWorker), noise[:400_000]
		finish := f.newUser(p).startUpload(body, -1)
		f.await("the backend has the request", func() bool { return posts.Load() == 1 })
		f.newUser(p).get("/other").expect(t, 200, "")
		finish().expect(t, 200, described(-1, body))
	})
}

func TestABodyThatIsStillAwaitedDoesNotDelayAFailure(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		u := startProxy(t, refusing(t)).newUser(p)
		r, w := io.Pipe()
		defer w.Close()
		go func() { _, _ = io.WriteString(w, noise[:10_000]) }()
		receive(t, u.start(u.request("/", r, -1))).expect(t, 502, "bad gateway")
	})
}

func TestABufferedBodyThatIsBadNeverReachesTheBackend(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		url, posts := startService(t)
		f := startProxy(t, url, func(c *Config) { c.MaxBodySize, c.BufferRequests = 500_000, BufferAlways })
		f.newUser(p).post(noise[:500_001], -1).expect(t, 413, "too large")

		u := f.newUser(p)
		r, w := io.Pipe()
		done := u.start(u.request("/", r, 500_000))
		_, _ = io.WriteString(w, noise[:400_000])
		f.await("it is on disk", func() bool { return f.metric("spool_bytes") > 0 })
		w.CloseWithError(io.ErrUnexpectedEOF)
		receive(t, done)
		if f.awaitMetric(0, "spool_bytes"); posts.Load() > 0 {
			t.Error("the backend had part of a body")
		}
	})
}

func TestASlowDownloadFreesItsBackend(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		url, _ := startService(t)
		f := startProxy(t, url, oneWorker)
		for _, target := range []string{"/sized", "/chunked", "/closed", "/cut"} {
			resp := f.newUser(p).open(target)
			f.newUser(p).get("/other").expect(t, 200, "")
			body, err := io.ReadAll(resp.Body)
			if cut := target == "/cut"; (err != nil) != cut || !cut && string(body) != noise || !strings.HasPrefix(noise, string(body)) {
				t.Errorf("%s: got %d bytes, %v", target, len(body), err)
			}
			if target == "/chunked" && resp.Trailer.Get("X-Sum") != "7" {
				t.Errorf("trailers %v", resp.Trailer)
			}
		}
	})
}

func TestAClientThatLeavesFreesTheSpoolAndBlamesNoOne(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		url, _ := startService(t)
		for _, room := range []int64{1 << 30, 4 << 20} { // the backend has finished, or is being paced
			f := startProxy(t, url, func(c *Config) { c.MaxSpoolBytes = room })
			resp := f.newUser(p).open("/sized")
			f.await("the reply is on disk", func() bool { return f.metric("spool_bytes") >= 1<<20 })
			resp.Body.Close()
			f.awaitMetric(0, "spool_bytes")
			if f.awaitMetric(0, "active_connections"); f.metric("fail") > 0 {
				t.Error("the backend was blamed")
			}
		}
	})
}

func TestWithNoRoomBodiesArePacedAndNothingIsLost(t *testing.T) {
	for name, tc := range map[string]struct {
		readOnly bool
		room     int64
	}{"a read-only disk": {true, 1 << 30}, "a small spool": {room: 2 << 20}, "no spool": {}} {
		t.Run(name, func(t *testing.T) {
			onEachProtocol(t, func(t *testing.T, p protocol) {
				url, _ := startService(t)
				f := startProxyIn(t, surroundings{readOnly: tc.readOnly}, url, func(c *Config) { c.MaxSpoolBytes, c.BufferRequests = tc.room, BufferAlways })
				u, body := f.newUser(p), noise[:1<<20]
				u.post(body, len(body)).expect(t, 200, described(len(body), body))
				u.post(body, -1).expect(t, 200, described(-1, body))

				resp := u.open("/sized")
				if tc.readOnly {
					f.awaitLog("cannot spool to disk")
					f.awaitMetric(3, "spool_shortages_total")
				} else {
					f.awaitMetric(int(tc.room/4), "spool_bytes")
				}
				if got, err := io.ReadAll(resp.Body); err != nil || string(got) != noise {
					t.Errorf("got %d bytes, %v", len(got), err)
				}
			})
		})
	}
}
