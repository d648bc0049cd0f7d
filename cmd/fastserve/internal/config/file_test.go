package config

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/listen"
)

func TestFaultsNameTheFileLineKeyAndAFix(t *testing.T) {
	const at = "f.yml:3: httpserver.default."
	for _, tc := range [][2]string{
		{server("concurrency:", "  max_request: 1"), "f.yml:4: httpserver.default.concurrency.max_request: unknown key; did you mean max_requests?"},
		{server("concurrency: {maxRequests: 1}"), "did you mean max_requests?"},
		{server("max_requests: 1"), at + "max_requests: unknown key; did you mean concurrency.max_requests?"},
		{server("timeouts: {}"), "did you mean timeout?"},
		{server("timeout: {wibble: 1s}"), "the keys here are head, read, write, idle"},
		{server("concurrency: {timeout: {}}"), "indent it less"},
		{server("timeout.read: 1s"), "nest one below the other"},
		{server("concurrency: {max_requests: -1}"), at + "concurrency.max_requests: -1 is negative; write 0 to turn it off"},
		{server("concurrency: {max_requests: 1.000}"), "write digits only"},
		{server("concurrency: {max_requests: '1,000'}"), "write digits only"},
		{server("concurrency: {max_requests: 2147483648}"), "is over 2147483647"},
		{server("concurrency: {max_requests: [1]}"), "expected a single value"},
		{server("concurrency: {overload_status_code: 200}"), "400 to 599"},
		{server("concurrency: {exempt_paths: [ping]}"), "like /ping"},
		{server("concurrency: {sheddable_paths: ['/a*']}"), "like /ping or /status/*"},
		{server("concurrency: {critical_paths: /a, sheddable_paths: /a}"), "/a is sheddable too"},
		{server("proxy: {buffer_requests: yes}"), "auto, always, never"},
		{server("proxy: {trusted_proxies: lb}"), "is not an IP address"},
		{server("timeout: {read: 30}"), at + "timeout.read: 30 has no unit; write 30s for seconds"},
		{server("timeout: {read: -1s}"), "is negative"},
		{server("timeout: {read: 1 day}"), "like 250ms"},
		{server("timeout: 30s"), at + "timeout: expected indented"},
		{server("max_body_bytes: 4 megs"), "4MiB"},
		{server("auth: {allowedAuthenticators: [apiKey]}"), at + "auth: is gosoline's; fastserve checks no credentials"},
		{"httpserver.default.port: 80\n", "f.yml:1: httpserver.default.port: keys take no dots"},
		{"httpserver:\n  default.port: 80\n", "f.yml:2: httpserver.default.port: keys take no dots"},
		{"httpserver:\n  default.timeout: {read: 1s}\n", "keys take no dots"},
		{server("connection_lifecycle: {jitter: 10}"), "0.1 or 10%"},
		{server("dotfiles: maybe"), "not true or false"},
		{server("access_log: true"), "off, text, json"},
		{server("listen: 8080"), ":8080 for every interface"},
		{server("listen: []"), "needs from 1 to 64 addresses"},
		{server("port: 127.0.0.1:80"), "an address goes under listen"},
		{server("port: 80", "listen: :81"), "f.yml:4: httpserver.default.listen: listen and port say the same thing"},
		{server("port: 80", "port: 81"), "f.yml:4: httpserver.default.port: is also on line 3"},
		{server("root: caf\xe9"), "save the file as UTF-8"},
		{server("port: 80", "listen: [::1]:80", "h2c: true"), `f.yml:4: not valid YAML (did not find expected node content); put the address in quotes: "[::1]:80"`},
		{server("port: 80") + "   root: www\n", "f.yml:4: not valid YAML"},
		{server("port: 80", "<<: *nowhere", "root: www"), "f.yml:4: not valid YAML (unknown anchor"},
		{"httpserver:\n\tdefault:\n", "f.yml:2: not valid YAML (found character that cannot start any token); indent with spaces"},
		{"```yaml\nhttpserver:\n```\n", "remove the Markdown fence"},
		{"httpserver:\n  port: 80\n", "f.yml:2: httpserver.port: a server's name must come first"},
		{"httpserver:\n  concurrency: {max_requests: 1}\n", "put this under httpserver.default"},
		{"httpserver:\n  'a\"b': {}\n", "a server's name is"},
		{"httpserver:\n  a:\n  b:\n", "f.yml:3: httpserver.b.listen: 127.0.0.1:8080 is already taken by server a"},
		{"httpserver: {a: {port: 1, admin: ':3'}, b: {port: 2, admin: ':4'}}", "holds for the whole process"},
		{"http_server: {}", "f.yml:1: http_server: did you mean httpserver?"},
		{"httpserver:\n---\nhttpserver:\n", "f.yml:3: httpserver: is also on line 1"},
		{"just some text", "f.yml:1: expected YAML sections"},
	} {
		_, r := assemble(t, tc[0], nil)
		contains(t, r.errors, tc[1])
	}
}

func TestOneRunReportsEveryFaultUpToABound(t *testing.T) {
	var lines []string
	for i := range 1000 {
		lines = append(lines, fmt.Sprintf("key%d: 1", i))
	}
	_, r := assemble(t, server(lines...), nil)
	equal(t, len(r.errors), maxMessages)
}

func TestFilesReadTheSameHoweverTheyWereSaved(t *testing.T) {
	clean := "# Grüße – “limits”\n" + string(fixture(t))
	encode := func(e encoding.Encoding, text string) string {
		encoded, err := e.NewEncoder().String(text)
		if err != nil {
			t.Fatal(err)
		}
		return encoded
	}
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	for name, text := range map[string]string{
		"byte-order mark":    "\uFEFF" + clean,
		"CRLF":               crlf,
		"CR":                 strings.ReplaceAll(clean, "\n", "\r"),
		"UTF-16LE":           encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), crlf),
		"UTF-16BE, unmarked": encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), clean),
		"UTF-32LE":           encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), clean),
		"Windows-1252":       encode(charmap.Windows1252, crlf) + "\x1a",
		"Shift JIS":          encode(japanese.ShiftJIS, "# 設定の表\n"+string(fixture(t))),
		"a stray NEL":        "# one\xc2\x85two\n" + clean,
		"no-break spaces":    strings.ReplaceAll(clean, " ", "\u00A0"),
		"several documents":  "other: 1\n---\n" + clean + "---\n",
		"other spellings": strings.NewReplacer(
			": 200", `: "200"`, ": 1000", ": 1e+03", ": 429", ": '429'", ": 8081", `: "8081"`, ": 10485760", ": 10M", ": 16KiB", ": 16 KiB",
			": true", ": Yes", ": false", `: "off"`, ": 0.25", ": 25%", ": 75s", ": 1m 15s",
		).Replace(clean),
	} {
		t.Run(name, func(t *testing.T) { equal(t, accept(t, text, nil), accept(t, clean, nil)) })
	}
}

func TestOwnKeysBeatMergedOnesAndEarlierMergesBeatLater(t *testing.T) {
	servers := accept(t, `
small: &small {max_requests: 1}
large: &large {max_requests: 100, max_connections: 200}
httpserver:
  a: &a
    port: 80
    concurrency: {<<: [*small, *large]}
  b:
    <<: *a
    listen: 127.0.0.1:81
`, nil)
	equal(t, servers[1].Listen, []listen.Address{{Host: "127.0.0.1", Port: 81}})
	equal(t, servers[1].Admission.MaxRequests, 1)
	equal(t, servers[1].MaxConnections, 200)
}

func TestMergesThatLoopOrMultiplyAreReadOnce(t *testing.T) {
	text := "m0: &m0 {port: 80, <<: *m0}\n"
	for i := 1; i <= 200; i++ {
		text += fmt.Sprintf("m%d: &m%[1]d {<<: [*m%d, *m%[2]d]}\n", i, i-1)
	}
	equal(t, accept(t, text+"httpserver: {default: *m200}", nil)[0].Listen, []listen.Address{{Port: 80}})
}

func TestAGosolineFileCarriesItsLimitsOver(t *testing.T) {
	c, r := assemble(t, server(`port: "8088"`, "mode: release", "compression: {level: best}", "max_body_bytes: 1024")+
		"  health-check: {port: 8090, path: /health}\n  fixtures-provider: {port: 8087, enabled: true}\n", nil, "--proxy", "http://a")
	equal(t, r.err(), nil)
	equal(t, len(r.warnings), 4)
	equal(t, len(c.Servers), 1)
	equal(t, c.Servers[0].Proxy.MaxBodySize, 1024)
}

func TestAFileWithoutTheSectionIsUsedWithAWarning(t *testing.T) {
	c, r := assemble(t, "app: {port: -1}\napp: again\n", nil, "--root", "www")
	equal(t, r.err(), nil)
	equal(t, c.FromFile, false)
	contains(t, r.warnings, "f.yml: has no httpserver section")
}
