package compare

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/load"
	"github.com/fastserve/fastserve/bench/internal/peer"
	"github.com/fastserve/fastserve/bench/internal/serve"
)

// The command keeps the first two in memory, and opens the third for each request.
var files = []workload{
	file("file1k", "A file of 1 KB", 1_000),
	file("file100k", "A file of 100 KB", 100_000),
	file("file1m", "A file of 1 MB", 1_000_000),
}

func file(name, title string, size int) workload {
	return workload{
		name: name, title: title, connections: 64, file: true, peers: []peer.Peer{peer.Files, peer.Nginx},
		request: load.Request{Path: "/" + name + ".txt", WantType: serve.PlainText, WantBody: strings.Repeat("123456789\n", size/10)},
	}
}

// ageing is how old a file is when it is first asked for. The command caches less about one that has only just changed.
const ageing = 2500 * time.Millisecond

// publish writes the file that the request asks for into a folder under dir, and returns that folder.
func publish(ctx context.Context, dir string, r load.Request) (string, error) {
	root := filepath.Join(dir, "public")
	if err := os.MkdirAll(root, 0o700); err != nil {
		return "", err
	}
	if err := os.WriteFile(filepath.Join(root, r.Path), []byte(r.WantBody), 0o600); err != nil {
		return "", err
	}
	return root, harness.Sleep(ctx, ageing)
}
