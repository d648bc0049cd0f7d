package config

import (
	"fmt"
	"io/fs"
	"math"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/fastserve/fastserve/admission"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/listen"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/proxy"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/upstream"
	"github.com/fastserve/fastserve/internal/proxyproto"
)

var (
	boolean     = scalar("", parseBool, strconv.FormatBool)
	count       = scalar("N", parseCount, strconv.Itoa)
	errorStatus = scalar("CODE", parseErrorStatus, strconv.Itoa)
	share       = scalar("SHARE", parseShare, func(f float64) string { return strconv.FormatFloat(f, 'f', -1, 64) })
	duration    = scalar("TIME", parseDuration, formatDuration)
	size        = scalar("SIZE", parseSize, formatSize)
	file        = pathKind("FILE")
	directory   = pathKind("DIR")
	servedFile  = scalar("FILE", parseServedFile, verbatim)
	requestPath = scalar("PATH", anyText, verbatim) // the proxy checks it
	buffering   = oneOf(proxy.BufferAuto, proxy.BufferAlways, proxy.BufferNever).shownAs("WHEN")
	fieldValue  = scalar("VALUE", parseFieldValue, verbatim)

	addresses       = listOf("ADDR", listen.ParseAddress, listen.Address.String)
	optionalAddress = scalar("ADDR", parseOptionalAddress, formatOptionalAddress)
	port            = scalar("PORT", parsePort, func(a []listen.Address) string { return strconv.Itoa(int(a[0].Port)) })

	backends     = listOf("URL", parseBackend, verbatim)
	pathPatterns = listOf("PATH", parsePathPattern, verbatim)
	fileNames    = listOf("NAME", parseFileName, verbatim)
	peers        = listOf("CIDR", parsePeer, verbatim)
)

func anyText(s string) (string, error) { return s, nil }
func verbatim(s string) string         { return s }

func pathKind(placeholder string) kind[string] {
	k := scalar(placeholder, anyText, verbatim)
	k.path = true
	return k
}

func oneOf[T ~string](choices ...T) kind[T] {
	var names []string
	for _, c := range choices {
		names = append(names, string(c))
	}
	return scalar(strings.Join(names, "|"), func(s string) (T, error) {
		f := T(strings.ToLower(s))
		if f == "false" { // what a YAML 1.1 tool makes of a bare off
			f = T(Off)
		}
		if !slices.Contains(choices, f) {
			return "", fmt.Errorf("%q is not one of %s", s, strings.Join(names, ", "))
		}
		return f, nil
	}, func(f T) string { return string(f) })
}

func parseBool(s string) (bool, error) {
	switch strings.ToLower(s) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%q is not true or false", s)
}

// decimal matches a number as people and templates write it: Helm turns a
// million into 1e+06. The second group is whatever follows, such as a unit.
var decimal = regexp.MustCompile(`^([+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(.*)$`)

// cutNumber splits s into a leading number and the rest.
func cutNumber(s string) (n float64, rest string, ok bool) {
	m := decimal.FindStringSubmatch(s)
	if m == nil {
		return 0, "", false
	}
	n, err := strconv.ParseFloat(strings.ReplaceAll(m[1], "_", ""), 64)
	return n, m[2], err == nil
}

func negative(s string) error {
	return fmt.Errorf("%s is negative; write 0 to turn it off", s)
}

// dottedThousands is 1000 to many Europeans and 1 to everyone else.
var dottedThousands = regexp.MustCompile(`^[1-9]\d{0,2}\.\d{3}$`)

func parseCount(s string) (int, error) {
	n, rest, ok := cutNumber(s)
	switch {
	case !ok || rest != "" || n != math.Trunc(n) || dottedThousands.MatchString(s):
		return 0, fmt.Errorf("%q is not a whole number; write digits only, like 1000", s)
	case n < 0:
		return 0, negative(s)
	case n > math.MaxInt32:
		return 0, fmt.Errorf("%s is over %d; write 0 for no limit", s, math.MaxInt32)
	}
	return int(n), nil
}

func parseErrorStatus(s string) (int, error) {
	n, err := parseCount(s)
	if err != nil || n < 400 || n > 599 {
		return 0, fmt.Errorf("%q is not a status from 400 to 599; 503 and 429 are usual", s)
	}
	return n, nil
}

func parseShare(s string) (float64, error) {
	n, rest, ok := cutNumber(s)
	if rest == "%" {
		n, rest = n/100, ""
	}
	if !ok || rest != "" || n < 0 || n > 1 {
		return 0, fmt.Errorf("%q is not a share from 0 to 1; write it like 0.1 or 10%%", s)
	}
	return math.Abs(n), nil // -0 is 0
}

// maxDuration leaves room to add timeouts to a clock and to each other.
const maxDuration = 10 * 365 * 24 * time.Hour

func parseDuration(s string) (time.Duration, error) {
	if n, rest, ok := cutNumber(s); ok && n < 0 {
		return 0, negative(s)
	} else if ok && rest == "" {
		if n != 0 {
			return 0, fmt.Errorf("%s has no unit; write %[1]ss for seconds or %[1]sms for milliseconds", s)
		}
		return 0, nil
	}
	d, err := time.ParseDuration(strings.ReplaceAll(s, " ", ""))
	switch {
	case err != nil:
		return 0, fmt.Errorf("%q is not a duration; write it like 250ms, 30s, 5m or 1h30m", s)
	case d < 0:
		return 0, negative(s)
	case d > maxDuration:
		return 0, fmt.Errorf("%s is over ten years; write 0 to turn it off", s)
	}
	return d, nil
}

func formatDuration(d time.Duration) string {
	if d == 0 {
		return "0"
	}
	s := d.String()
	if d%time.Minute == 0 {
		s = strings.TrimSuffix(s, "0s")
	}
	if d%time.Hour == 0 {
		s = strings.TrimSuffix(s, "0m")
	}
	return s
}

// sizeUnits takes a bare K, M or G as nginx, systemd and Docker do.
var sizeUnits = map[string]float64{
	"": 1, "b": 1,
	"kb": 1e3, "mb": 1e6, "gb": 1e9, "tb": 1e12,
	"kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30, "tib": 1 << 40,
	"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
	"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40,
}

const maxSize = 1 << 50

func parseSize(s string) (int64, error) {
	n, unitName, ok := cutNumber(s)
	unit, known := sizeUnits[strings.ToLower(unitName)]
	switch n *= unit; {
	case !ok || !known || n > 0 && n < 1 || dottedThousands.MatchString(s):
		return 0, fmt.Errorf("%q is not a size; write it like 65536, 64KiB, 4MiB or 1GB", s)
	case n < 0:
		return 0, negative(s)
	case n > maxSize:
		return 0, fmt.Errorf("%s is over 1024TiB; write 0 for no limit", s)
	}
	return int64(math.Round(n)), nil
}

func formatSize(n int64) string {
	unit := ""
	for _, larger := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if n == 0 || n%1024 != 0 {
			break
		}
		n, unit = n/1024, larger
	}
	return strconv.FormatInt(n, 10) + unit
}

func parseOptionalAddress(s string) (*listen.Address, error) {
	if s == "" {
		return nil, nil
	}
	a, err := listen.ParseAddress(s)
	return &a, err
}

func formatOptionalAddress(a *listen.Address) string {
	if a == nil {
		return ""
	}
	return a.String()
}

func parsePort(s string) ([]listen.Address, error) {
	n, err := parseCount(s)
	if err != nil || n > math.MaxUint16 {
		return nil, fmt.Errorf("%q is not a port from 0 to 65535; an address goes under listen", s)
	}
	return []listen.Address{{Port: uint16(n)}}, nil
}

func parseBackend(s string) (string, error) {
	_, err := upstream.ParseTarget(s)
	return s, err
}

func parsePeer(s string) (string, error) {
	_, err := proxyproto.ParsePeers(s)
	return s, err
}

func parsePathPattern(s string) (string, error) {
	if _, err := admission.New(admission.Config{ExemptPaths: []string{s}}); err != nil {
		return "", fmt.Errorf("%q is not a plain path; write it like /ping or /status/*", s)
	}
	return s, nil
}

func parseFileName(s string) (string, error) {
	if strings.ContainsAny(s, `/\`) || strings.HasPrefix(s, ".") {
		return "", fmt.Errorf("%q is not a visible file's name; write it like index.html", s)
	}
	return s, nil
}

// parseServedFile takes a file's place below the root, with or without the slash that its URL has.
func parseServedFile(s string) (string, error) {
	if s == "" {
		return "", nil
	}
	name := path.Clean(strings.TrimLeft(s, "/"))
	if name == "." || !fs.ValidPath(name) || name != strings.TrimSpace(name) {
		return "", fmt.Errorf("%q is not a file below the root; write it like index.html", s)
	}
	return name, nil
}

func parseFieldValue(s string) (string, error) {
	if strings.ContainsFunc(s, func(r rune) bool { return r < ' ' || r > '~' || r == ':' }) {
		return "", fmt.Errorf(`%q is not the header's value; write it on one line, like "public, max-age=3600"`, s)
	}
	return s, nil
}
