# What the first release's --check printed. Later releases must read it the same: never edit it.
httpserver:
  default:
    listen: ["127.0.0.1:8080"]
    reuse_port: false
    tls:
      cert: ""
      key: ""
    http2:
      h2c: false
      max_concurrent_streams: 100
    root: ""
    index_files: [index.html]
    dotfiles: false
    concurrency:
      max_requests: 0
      target_latency: 0
      max_connections: 0
      overload_status_code: 503
      retry_after: 0
      exempt_paths: [/health, "/health/*"]
    connection_lifecycle:
      enabled: true
      max_age: 1m
      max_request_count: 0
      jitter: 0.1
      keep_alive_header: false
    timeout:
      head: 1m
      read: 1m
      write: 1m
      idle: 2m
      handshake: 10s
      drain: 0
      shutdown: 1m
    max_head_bytes: 64KiB
    max_buffered_bytes: 512MiB
    proxy:
      backends: ["http://127.0.0.1:3000"] # from the flag
      ca_file: ""
      rewrite_host: false
      trusted_proxies: []
      max_body_size: 1000000 # from the flag
      max_connections: 512
      max_open_requests: 1024
      max_streams: 1024
      max_idle_connections: 1024
      max_idle_connections_per_backend: 100
      warm_connections: 0
      queue_timeout: 10s
      connect_timeout: 5s
      response_timeout: 1m
      stream_timeout: 1h
      idle_timeout: 1m30s
      max_lifetime: 10m
    admin: "127.0.0.1:9090" # from the flag
    access_log: off
    log_format: text
    request_metrics: true
