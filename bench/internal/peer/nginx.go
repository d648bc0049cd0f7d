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

// Paths are relative to the scratch folder, so that nginx needs no privileges.
const nginxConfig = `
daemon off;
pid nginx.pid;
error_log stderr crit;
worker_processes %d;
events { worker_connections 16384; multi_accept on; }
http {
	access_log off;
	server_tokens off;
	keepalive_requests 1000000000;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	%s
	server {
		listen %s reuseport backlog=4096;
		%s
		location / { %s }
	}
}
`

// startNginx starts nginx with a worker per CPU: as a proxy if there is a backend,
// as a file server if there is a root, or else with a fixed reply.
func startNginx(ctx context.Context, env *harness.Env, s Setup) (*proc.Process, error) {
	if err := harness.Need("nginx", "nginx-light"); err != nil {
		return nil, err
	}
	addr, err := proc.FreeAddr()
	if err != nil {
		return nil, err
	}
	upstream, location := "", fmt.Sprintf("default_type %q; return 200 %q;", serve.PlainText, serve.Hello)
	if s.Backend != "" {
		upstream = fmt.Sprintf("upstream backend { server %s; keepalive 256; keepalive_requests 1000000000; }", s.Backend)
		// The headers are those that fastserve adds.
		location = `proxy_pass http://backend; proxy_http_version 1.1; proxy_set_header Connection ""; client_max_body_size 0;
			proxy_set_header Host $http_host; proxy_set_header X-Forwarded-For $remote_addr;
			proxy_set_header X-Forwarded-Host $http_host; proxy_set_header X-Forwarded-Proto $scheme;`
	}
	if s.Root != "" {
		location = fmt.Sprintf("root %q; default_type %q; sendfile on; tcp_nopush on; open_file_cache max=1000;", s.Root, serve.PlainText)
	}
	listen, ssl := addr, ""
	if s.Cert != nil {
		listen += " ssl"
		ssl = fmt.Sprintf("ssl_protocols TLSv1.3; ssl_certificate %q; ssl_certificate_key %q;", s.Cert.CertFile, s.Cert.KeyFile)
	}
	if s.HTTP2 {
		listen += " http2"
	}
	config := filepath.Join(env.Dir, "nginx.conf")
	text := fmt.Appendf(nil, nginxConfig, len(s.CPUs), upstream, listen, ssl, location)
	if os.Geteuid() == 0 {
		text = append(text, "user root;\n"...) // or its workers become nobody, who cannot read the scratch folder
	}
	if err := os.WriteFile(config, text, 0o600); err != nil {
		return nil, err
	}
	return proc.Start(ctx, proc.Spec{Args: []string{"nginx", "-p", env.Dir, "-c", config}, CPUs: s.CPUs, Addr: addr})
}
