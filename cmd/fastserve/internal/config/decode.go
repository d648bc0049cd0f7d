package config

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"

	"golang.org/x/text/encoding"
	xunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// maxFileSize is also the most that a Kubernetes ConfigMap holds.
const maxFileSize = 1 << 20

func readFile(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if len(data) > maxFileSize {
		return nil, fmt.Errorf("%s is over 1 MiB; is it the right file?", name)
	}
	return data, err
}

// unreadable stands for a byte or character that YAML would reject. It does no
// harm in a comment or in someone else's section. In a setting it is refused,
// since the code page that it was meant in cannot be known.
const unreadable = unicode.ReplacementChar

// decode turns a file, as an editor saved it, into UTF-8 with LF line ends and
// the same line numbers.
func decode(data []byte) string {
	if wide := wideEncoding(data); wide != nil {
		if narrow, err := wide.NewDecoder().Bytes(data); err == nil {
			data = narrow
		}
	}
	text := strings.TrimRight(string(data), "\x1a\x00") // DOS's end-of-file mark, and padding
	text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text)
	return strings.Map(func(r rune) rune {
		switch {
		case r == '\n' || r == '\t':
			return r
		case r == '\uFEFF' || r == '\u200B': // a byte-order mark, a zero-width space
			return -1
		case r == '\u00A0': // a no-break space, from text copied off a web page
			return ' '
		case unicode.In(r, unicode.Cc, unicode.Zl, unicode.Zp) || r == 0xFFFE || r == 0xFFFF:
			return unreadable
		}
		return r // strings.Map has made invalid bytes unreadable
	}, text)
}

// wideEncoding detects UTF-16 and UTF-32 by a byte-order mark or else by the
// zeros around the first character, as YAML 1.2 section 5.2 does.
func wideEncoding(data []byte) encoding.Encoding {
	starts := func(at int, s string) bool { return len(data) >= at && bytes.HasPrefix(data[at:], []byte(s)) }
	switch {
	case starts(0, "\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts(0, "\xff\xfe\x00\x00"), starts(1, "\x00\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts(0, "\xfe\xff"), starts(0, "\x00"):
		return xunicode.UTF16(xunicode.BigEndian, xunicode.IgnoreBOM)
	case starts(0, "\xff\xfe"), starts(1, "\x00"):
		return xunicode.UTF16(xunicode.LittleEndian, xunicode.IgnoreBOM)
	}
	return nil
}
