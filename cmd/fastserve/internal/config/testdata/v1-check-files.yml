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
    root: /srv # from the flag
    index_files: [] # from the flag
    dotfiles: false
    concurrency:
      max_requests: 0
      target_latency: 0
      max_connections: 0
      overload_status_code: 503
      retry_after: 0
      exempt_paths: [] # from the flag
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
    max_body_bytes: 4MiB
    max_buffered_bytes: 512MiB
    admin: ""
    access_log: off
    log_format: text
    request_metrics: true
