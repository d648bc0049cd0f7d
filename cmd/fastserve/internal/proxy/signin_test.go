package proxy

import (
	"strings"
	"testing"
	"time"
)

// startWindowsService returns a backend that signs in a connection, in two steps as NTLM
// does, and answers with the name of whoever it has signed in.
func startWindowsService(t *testing.T) *scripted {
	return startScript(t, func(p *peer) {
		var challenged bool
		var name string
		for head := p.head(); head != ""; head = p.head() {
			if _, credentials, found := strings.Cut(strings.ToLower(head), "\r\nauthorization: "); found {
				token := strings.Fields(credentials)[1]
				if name = ""; challenged && token != "hello" {
					name = token
				}
				challenged = token == "hello"
			}
			if strings.Contains(head, "/slow") {
				time.Sleep(5 * time.Millisecond)
			}
			if name == "" {
				p.send(message("HTTP/1.1 401 Unauthorized", "WWW-Authenticate: NTLM", "Content-Length: 0"))
			} else {
				p.send(ok(name))
			}
		}
	})
}

func (u user) signIn(scheme, name string, fields ...string) {
	u.f.t.Helper()
	u.get("/", append(fields, "Authorization: "+scheme+" hello")...).expect(u.f.t, 401, "")
	u.get("/", append(fields, "Authorization: "+scheme+" "+name)...).expect(u.f.t, 200, name)
}

func TestAConnectionThatIsSignedInServesOnlyItsClient(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		for _, scheme := range []string{"NTLM", "Negotiate", "nEGOTIATE", "Kerberos"} {
			f := startProxy(t, startWindowsService(t).url)
			a, b, stranger := f.newUser(p), f.newUser(p), f.newUser(p)
			a.get("/", "Authorization: "+scheme+" hello").expect(t, 401, "")
			b.signIn(scheme, "b", "Accept: text/event-stream") // in the middle of a's handshake
			a.get("/", "Authorization: "+scheme+" a").expect(t, 200, "a")
			for range 3 {
				stranger.get("/").expect(t, 401, "")
				a.get("/").expect(t, 200, "a")
				b.get("/").expect(t, 200, "b")
			}
			a.transport.CloseIdleConnections()
			f.newUser(p).get("/").expect(t, 401, "")
		}
	})
}

func TestAClientStaysSignedInForRequestsThatItMakesTogether(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		a := startProxy(t, startWindowsService(t).url).newUser(p)
		a.signIn("NTLM", "a")
		var outcomes []<-chan outcome
		for range 5 {
			outcomes = append(outcomes, a.start(a.request("/slow", nil, 0)))
		}
		for _, o := range outcomes {
			receive(t, o).expect(t, 200, "a")
		}
	})
}

func TestASignedInConnectionMakesWayByClosing(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		f := startProxy(t, startWindowsService(t).url, oneWorker)
		a := f.newUser(p)
		a.signIn("NTLM", "a")
		f.newUser(p).get("/").expect(t, 401, "")
		a.get("/").expect(t, 401, "")
		a.signIn("NTLM", "a")
	})
}

func TestPeopleWhoShareAProxysConnectionDoNotShareASignIn(t *testing.T) {
	onEachProtocol(t, func(t *testing.T, p protocol) {
		const fromA, fromB = "X-Forwarded-For: 192.0.2.1", "X-Forwarded-For: 192.0.2.2"
		balancer := startProxy(t, startWindowsService(t).url, func(c *Config) { c.TrustedProxies = []string{"127.0.0.1"} }).newUser(p)
		balancer.get("/", fromA, "Authorization: NTLM hello").expect(t, 401, "")
		balancer.signIn("NTLM", "b", fromB)
		balancer.get("/", fromA, "Authorization: NTLM a").expect(t, 200, "a")
		for _, from := range []string{fromA, fromB, "X-Other: 1"} {
			balancer.get("/", from).expect(t, 401, "")
		}
	})
}
