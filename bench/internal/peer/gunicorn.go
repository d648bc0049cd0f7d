package peer

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/proc"
	"github.com/fastserve/fastserve/bench/internal/serve"
)

// Gunicorn has two sync workers, each of which serves one request at a time. Its routes
// are /download?bytes=N, and a plaintext reply for any other, once that has read the body.
var Gunicorn = Peer{Name: "gunicorn", launch: startGunicorn}

const gunicornApp = `
def application(environ, start_response):
    environ["wsgi.input"].read()
    body = b%q
    if environ["PATH_INFO"] == "/download":
        body = bytes(int(environ["QUERY_STRING"].removeprefix("bytes=")))
    start_response("200 OK", [("Content-Type", %q), ("Content-Length", str(len(body)))])
    return [body]
`

func startGunicorn(ctx context.Context, env *harness.Env, s Setup) (*proc.Process, error) {
	if err := harness.Need("gunicorn", "gunicorn"); err != nil {
		return nil, err
	}
	addr, err := proc.FreeAddr()
	if err != nil {
		return nil, err
	}
	if err := os.WriteFile(filepath.Join(env.Dir, "app.py"), fmt.Appendf(nil, gunicornApp, serve.Hello, serve.PlainText), 0o600); err != nil {
		return nil, err
	}
	args := []string{"gunicorn", "--bind", addr, "--worker-class", "sync", "--workers", "2", "--preload", "--chdir", env.Dir, "app"}
	return proc.Start(ctx, proc.Spec{Args: args, CPUs: s.CPUs, Addr: addr})
}
