version: "2"
run:
  allow-parallel-runners: true
linters:
  default: standard
  enable:
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
  exclusions:
    presets:
      - std-error-handling
  settings:
    # The layers of docs/architecture.md. Each rule lists what of this module its files may import.
    depguard:
      rules:
        drivers:
          list-mode: lax
          files: ["**/internal/serve1/*", "**/internal/serve2/*", "!$test"]
          deny: [{pkg: github.com/fastserve/fastserve, desc: imports point one way}]
          allow:
            - github.com/fastserve/fastserve/internal/ascii
            - github.com/fastserve/fastserve/internal/bridge
            - github.com/fastserve/fastserve/internal/budget
            - github.com/fastserve/fastserve/internal/exchange
            - github.com/fastserve/fastserve/internal/http1
            - github.com/fastserve/fastserve/internal/http2
            - github.com/fastserve/fastserve/internal/reactor
            - github.com/fastserve/fastserve/internal/socket
            - github.com/fastserve/fastserve/internal/buffer
            - github.com/fastserve/fastserve/internal/clock
            - github.com/fastserve/fastserve/internal/drain
            - github.com/fastserve/fastserve/internal/failure
            - github.com/fastserve/fastserve/internal/stats
        exchange:
          list-mode: lax
          files: ["**/internal/exchange/*", "!$test"]
          deny: [{pkg: github.com/fastserve/fastserve, desc: imports point one way}]
          allow:
            - github.com/fastserve/fastserve/admission
            - github.com/fastserve/fastserve/lifecycle
            - github.com/fastserve/fastserve/internal/bridge
            - github.com/fastserve/fastserve/internal/budget
            - github.com/fastserve/fastserve/internal/http1
            - github.com/fastserve/fastserve/internal/buffer
            - github.com/fastserve/fastserve/internal/clock
            - github.com/fastserve/fastserve/internal/drain
            - github.com/fastserve/fastserve/internal/failure
            - github.com/fastserve/fastserve/internal/stats
        reactor:
          list-mode: lax
          files: ["**/internal/reactor/*", "!$test"]
          deny: [{pkg: github.com/fastserve/fastserve, desc: imports point one way}, {pkg: github.com/valyala/fasthttp, desc: the reactor knows no HTTP}, {pkg: net/http, desc: the reactor knows no HTTP}]
          allow:
            - github.com/fastserve/fastserve/internal/tlsbridge
            - github.com/fastserve/fastserve/conntable
            - github.com/fastserve/fastserve/internal/poller
            - github.com/fastserve/fastserve/internal/proxyproto
            - github.com/fastserve/fastserve/internal/socket
            - github.com/fastserve/fastserve/internal/buffer
            - github.com/fastserve/fastserve/internal/clock
            - github.com/fastserve/fastserve/internal/drain
            - github.com/fastserve/fastserve/internal/failure
            - github.com/fastserve/fastserve/internal/stats
        bridge:
          list-mode: lax
          files: ["**/internal/bridge/*", "!$test"]
          deny: [{pkg: github.com/fastserve/fastserve, desc: imports point one way}]
          allow:
            - github.com/fastserve/fastserve/internal/ascii
            - github.com/fastserve/fastserve/internal/http1
            - github.com/fastserve/fastserve/internal/private
        foundations:
          list-mode: lax
          files: ["**/internal/ascii/*", "**/internal/budget/*", "**/internal/buffer/*", "**/internal/clock/*", "**/internal/demo/*", "**/internal/drain/*", "**/internal/failure/*", "**/internal/http1/*", "**/internal/http2/*", "**/internal/poller/*", "**/internal/private/*", "**/internal/proxyproto/*", "**/internal/ratelog/*", "**/internal/socket/*", "**/internal/stats/*", "**/internal/tlsbridge/*", "!$test"]
          deny: [{pkg: github.com/fastserve/fastserve, desc: imports point one way}]
          allow:
            - github.com/fastserve/fastserve/internal/ascii
            - github.com/fastserve/fastserve/internal/buffer
            - github.com/fastserve/fastserve/internal/clock
            - github.com/fastserve/fastserve/internal/private
            - github.com/fastserve/fastserve/internal/stats
        standalone:
          list-mode: lax
          files: ["**/admission/*", "**/conntable/*", "**/lifecycle/*", "!$test"]
          deny: [{pkg: github.com/fastserve/fastserve, desc: imports point one way}]
        command:
          list-mode: lax
          files: ["**/cmd/fastserve/**", "!$test"]
          deny: [{pkg: github.com/fastserve/fastserve, desc: imports point one way}]
          allow:
            - github.com/fastserve/fastserve/admission
            - github.com/fastserve/fastserve/engine
            - github.com/fastserve/fastserve/lifecycle
            - github.com/fastserve/fastserve/cmd
            - github.com/fastserve/fastserve/internal/ascii
            - github.com/fastserve/fastserve/internal/bridge
            - github.com/fastserve/fastserve/internal/demo
            - github.com/fastserve/fastserve/internal/http1
            - github.com/fastserve/fastserve/internal/proxyproto
            - github.com/fastserve/fastserve/internal/ratelog
            - github.com/fastserve/fastserve/internal/socket
            - github.com/fastserve/fastserve/internal/stats
    errcheck:
      exclude-functions:
        # These append to a buffer in memory and cannot fail.
        - (*github.com/valyala/fasthttp.RequestCtx).Write
        - (*github.com/valyala/fasthttp.RequestCtx).WriteString
formatters:
  enable:
    - gofmt
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
