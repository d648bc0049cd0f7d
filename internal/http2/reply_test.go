package http2

import (
	"slices"
	"strconv"
	"strings"
	"testing"

	framing "golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

// checkBlock takes the names and values wanted in turn. Its decoder has no dynamic table.
func checkBlock(t *testing.T, block []byte, want ...string) {
	t.Helper()
	fields, err := hpack.NewDecoder(0, nil).DecodeFull(block)
	var got []string
	for _, f := range fields {
		got = append(got, f.Name, f.Value)
	}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("decoded %q with error %v, want %q", got, err, want)
	}
}

func TestEveryStatusOverridesTheOneInTheText(t *testing.T) {
	for status := 100; status <= 999; status++ {
		checkBlock(t, AppendReply(nil, status, []byte("HTTP/1.1 200 a: b\r\nC: d\r\n\r\n")), ":status", strconv.Itoa(status), "c", "d")
	}
}

func TestEveryNameInTheStaticTableKeepsItsMeaning(t *testing.T) {
	const firstName, lastName = 15, 61 // after the pseudo-headers
	for index := firstName; index <= lastName; index++ {
		fields, err := hpack.NewDecoder(0, nil).DecodeFull([]byte{0x80 | byte(index)})
		if err != nil {
			t.Fatal(err)
		}
		if name := fields[0].Name; name != "transfer-encoding" {
			checkBlock(t, AppendFields(nil, []byte(strings.ToUpper(name)+": V\r\n")), name, "V")
		}
	}
}

func TestLengthsAreRightAtEveryBoundary(t *testing.T) {
	for _, n := range []int{1, 126, 127, 128, 254, 255, 256, 127 + 1<<14 - 1, 127 + 1<<14} {
		text := strings.Repeat("a", n)
		checkBlock(t, AppendFields(nil, []byte(text+": "+text+"\r\n")), text, text)
	}
}

func TestForbiddenFieldsAreLeftOut(t *testing.T) {
	for _, line := range []string{
		"Connection: close", "Keep-Alive: 1", "Proxy-Connection: a", "TE: trailers", "Transfer-Encoding: chunked", "Upgrade: a",
		":status: 500", "a b: c", "no colon", "a: b\x00c", "a: b\rc", "",
	} {
		checkBlock(t, AppendFields(nil, []byte("X_1^: \t a \t\r\n"+line+"\r\nEmpty:\r\n\r\n")), "x_1^", "a", "empty", "")
	}
}

func TestALongBlockIsSplit(t *testing.T) {
	for size := maxFrame - 8; size <= maxFrame; size++ { // one of these fills its last frame
		s, client := greeted(t)
		client.get(1)
		s.feed(client.take())
		value := strings.Repeat("v", maxFrame+size)
		s.SendHeaders(s.opened[1], AppendReply(nil, 200, []byte("\na: "+value+"\n")), true)
		if out := s.output(); len(out) != 1 || !out[0].ends || out[0].fields[1].Value != value {
			t.Errorf("a value of %d bytes did not arrive whole", len(value))
		}
	}
}

func TestOnlyTheBlockAfterATableShrinksSaysSo(t *testing.T) {
	s, client := greeted(t)
	client.set(framing.SettingHeaderTableSize, 0)
	client.set(framing.SettingHeaderTableSize, tableSize)
	client.get(1)
	s.feed(client.take())
	for _, want := range []string{"\x20\x88", "\x88"} {
		s.output()
		s.SendHeaders(s.opened[1], okBlock, false)
		if got := string(s.Out.Bytes()[headerSize:]); got != want {
			t.Errorf("the block is %q, want %q", got, want)
		}
	}
}
