//go:build linux

package main

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/fastserve/fastserve/examples/internal/launch"
	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestMain(m *testing.M) { launch.Main(m, main) }

func TestKeepsKeysThatLaterRequestsWouldOverwrite(t *testing.T) {
	p := launch.Start(t)
	c := p.Dial()
	keys := []string{"aaa", "bbb", "ccc"}
	for _, key := range keys {
		c.Send(kit.Head("PUT", "/values/"+key, kit.Length(len(key))) + strings.ToUpper(key)).Want(204)
	}
	for _, key := range keys {
		// Spelled with an escape, or this request would overwrite a key with the very one that it asks for.
		c.Send(kit.Get(fmt.Sprintf("/values/%%%x%s", key[0], key[1:]))).Want(200, strings.ToUpper(key))
	}
	p.Want("404 404 page not found", "GET", "/values/absent", "")
	p.Want("405 Method Not Allowed", "DELETE", "/values/aaa", "")
	p.Want("200 pong", "GET", "/ping", "")
}

func TestRefusesALargeBody(t *testing.T) {
	launch.Start(t).Dial().Send(kit.Head("PUT", "/values/large", kit.Length(64<<10+1))).Want(413)
}

func TestStreamsUntilTheClientLeaves(t *testing.T) {
	p := launch.Start(t)
	reply, err := p.Open("GET", "/countdown", "")
	kit.Check(t, err)
	first := make([]byte, len("60\n"))
	_, err = io.ReadFull(reply.Body, first)
	kit.Check(t, err)
	if kind := reply.Header.Get("Content-Type"); string(first) != "60\n" || !strings.HasPrefix(kind, "text/plain") {
		t.Errorf("got %q as %s", first, kind)
	}
	kit.Check(t, reply.Body.Close())
	kit.Eventually(t, "the handler notices", p.Output.Has("the client left"))
}
