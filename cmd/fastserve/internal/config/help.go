package config

import (
	"fmt"
	"strings"
)

const helpHead = `fastserve serves files, proxies to backends, or both, and keeps answering under
overload. With neither --root nor --proxy it serves demo routes.

Usage: fastserve [flags]

Examples:
  fastserve
      Serve the demo routes on 127.0.0.1:8080.
  fastserve --root ./public --listen :8443 --tls-cert cert.pem --tls-key key.pem
      Serve files over TLS and HTTP/2, on every interface.
  fastserve --proxy http://127.0.0.1:3000 --target-latency 2s --admin 127.0.0.1:9090
      Protect a slow service, and watch it at http://127.0.0.1:9090/.
  fastserve --config fastserve.yml --check
      Check a file, and print the settings in force.

General:
  --config FILE                   read settings from a YAML file
  --check                         check the settings, print them and exit
  --version                       print the version and exit
  -h, --help                      print this and exit
`

const helpTail = `
TIME is like 250ms or 1m30s, and SIZE like 64KiB. A limit of 0 is off. A flag
with "..." may be repeated. Each setting has a variable too: --max-requests is
FASTSERVE_MAX_REQUESTS. A flag beats the environment, which beats the file; both
hold for every server in the file.

SIGTERM and SIGINT drain; a second one exits at once. SIGHUP reloads the file.
`

// Help returns the text of --help.
func Help() string {
	var b strings.Builder
	b.WriteString(helpHead)
	defaults := defaultServer(defaultName)
	for _, g := range groups {
		fmt.Fprintf(&b, "\n%s:\n", g.title)
		for _, s := range g.settings {
			v := s.bind(&defaults)
			usage := "--" + s.flag + " " + v.traits().placeholder
			if v.traits().list {
				usage += "..."
			}
			fmt.Fprintf(&b, "  %-30s  %s", usage, s.help)
			switch text := join(v); text {
			case "", "0", "false", "off":
				b.WriteString("\n")
			default:
				fmt.Fprintf(&b, " (default %s)\n", text)
			}
		}
	}
	b.WriteString(helpTail)
	return b.String()
}
