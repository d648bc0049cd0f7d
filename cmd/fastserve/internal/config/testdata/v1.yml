# Every key of the first release, each away from its default. Later releases
# must read this file the same: add a new fixture, and never edit this one.
app:
  name: someone else's section
  max_requests: -1

limits: &limits
  max_requests: 200
  max_connections: 1000

httpserver:
  default:
    port: 8081
    reuse_port: true
    tls: {cert: /etc/tls/cert.pem, key: /etc/tls/key.pem}
    root: /srv/www
    index_files: [index.html, index.htm]
    dotfiles: true
    concurrency:
      <<: *limits
      overload_status_code: 429
      retry_after: 2s
      target_latency: 250ms
      exempt_paths: [/ping, /status/*]
    connection_lifecycle:
      enabled: true
      max_age: 5m
      max_request_count: 500
      jitter: 0.25
      keep_alive_header: true
    timeout: {head: 5s, read: 10s, write: 15s, idle: 75s, handshake: 3s, drain: 4s, shutdown: 20s}
    max_head_bytes: 16KiB
    max_body_bytes: 10485760
    max_buffered_bytes: 1GiB
    admin: 127.0.0.1:9090
    access_log: json
    log_format: json
    request_metrics: false

  api:
    listen: ["[::1]:8082", "unix:/run/api.sock"]
    http2: {h2c: true, max_concurrent_streams: 250}
    connection_lifecycle: {enabled: false}
    proxy:
      backends:
        - http://127.0.0.1:3000
        - https://localhost:3443
      ca_file: /etc/tls/ca.pem
      rewrite_host: true
      trusted_proxies: [127.0.0.0/8, unix]
      max_body_size: 100MB
      max_connections: 64
      max_open_requests: 128
      max_streams: 32
      max_idle_connections: 48
      max_idle_connections_per_backend: 24
      warm_connections: 8
      queue_timeout: 1s
      connect_timeout: 2s
      response_timeout: 30s
      stream_timeout: 2h
      idle_timeout: 45s
      max_lifetime: 3m
