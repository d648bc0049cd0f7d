package static

import (
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"testing"

	"github.com/fastserve/fastserve/internal/test/kit"
)

func TestRepliesThatShareADescriptorEachGetTheirOwnPart(t *testing.T) {
	root := t.TempDir()
	var numbers []byte
	for i := 0; len(numbers) <= kit.BeyondKernel; i++ {
		numbers = fmt.Appendln(numbers, i)
	}
	whole, held := string(numbers), string(numbers[:maxHeldFile])
	kit.Check(t, os.WriteFile(filepath.Join(root, "whole"), numbers, 0o600))
	kit.Check(t, os.WriteFile(filepath.Join(root, "held"), []byte(held), 0o600))
	kit.Across(t, kit.Everywhere, func(t *testing.T, tr kit.Transport) {
		s := tr.Handle(t, New(Config{Root: root}, slog.New(slog.DiscardHandler), nil))
		slow, c := s.Dial().Send(kit.Get("/whole")), s.Dial()
		for path, content := range map[string]string{"/whole": whole, "/held": held} {
			c.Send(kit.Get(path, "Range: bytes=100000-199999")).Want(206, content[100000:200000])
			c.Send(kit.Get(path, "Range: bytes=-5")).Want(206, content[len(content)-5:])
			if !tr.HTTP2 {
				kit.Equal(t, c.Send(kit.Head(http.MethodHead, path)).ReplyHead(http.MethodHead).StatusCode, 200)
			}
			c.Send(kit.Get(path)).Want(200, content)
		}
		slow.Want(200, whole)
	})
}
