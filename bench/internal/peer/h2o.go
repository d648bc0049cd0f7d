package peer

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"github.com/fastserve/fastserve/bench/internal/harness"
	"github.com/fastserve/fastserve/bench/internal/proc"
	"github.com/fastserve/fastserve/bench/internal/serve"
)

// h2o has no directive for a fixed reply, so it serves one small file for every path.
// It keeps no access log unless asked, and has no limit on requests per connection.
const h2oConfig = `
num-threads: %d
max-connections: 16384
http1-request-timeout: 120
http2-idle-timeout: 120
server-name: %s
file.etag: OFF
file.mime.setdefaulttype: %q
listen: {host: %s, port: %s%s}
hosts:
  default:
    paths:
      /: {file.file: %q}
`

// startH2O starts h2o with a thread per CPU. It speaks HTTP/1.1 and HTTP/2 on one port, with or without TLS.
func startH2O(ctx context.Context, env *harness.Env, s Setup) (*proc.Process, error) {
	if err := harness.Need("h2o", "h2o"); err != nil {
		return nil, err
	}
	addr, err := proc.FreeAddr()
	if err != nil {
		return nil, err
	}
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return nil, err
	}
	var ssl string
	if s.Cert != nil {
		// The key stays in the serving process, as with the other peers, and no OCSP responder is asked.
		ssl = fmt.Sprintf(", ssl: {certificate-file: %q, key-file: %q, neverbleed: OFF, ocsp-update-interval: 0}", s.Cert.CertFile, s.Cert.KeyFile)
	}
	config, reply := filepath.Join(env.Dir, "h2o.conf"), filepath.Join(env.Dir, "hello")
	text := fmt.Appendf(nil, h2oConfig, len(s.CPUs), serve.Name, serve.PlainText, host, port, ssl, reply)
	if os.Geteuid() == 0 {
		text = append(text, "user: root\n"...) // or it becomes nobody, who cannot read the scratch folder
	}
	if err := errors.Join(os.WriteFile(config, text, 0o600), os.WriteFile(reply, []byte(serve.Hello), 0o600)); err != nil {
		return nil, err
	}
	return proc.Start(ctx, proc.Spec{Args: []string{"h2o", "--conf", config}, CPUs: s.CPUs, Addr: addr})
}
