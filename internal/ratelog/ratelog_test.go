package ratelog

import (
	"log/slog"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAFloodIsCutAndCountedWithoutHidingOtherMessages(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := New(slog.New(slog.NewTextHandler(&out, nil)))
		for i := range 100 {
			log.With("n", i).Warn("flood")
		}
		log.Warn("rare")
		if n := strings.Count(out.String(), "msg=flood"); n != burst {
			t.Errorf("%d records passed, want %d", n, burst)
		}
		time.Sleep(window)
		log.Warn("flood")
		for _, want := range []string{"msg=rare", "msg=flood suppressed=90"} {
			if !strings.Contains(out.String(), want) {
				t.Errorf("no %q in:\n%s", want, &out)
			}
		}
	})
}

func TestVariableMessagesShareOneAllowance(t *testing.T) {
	var out strings.Builder
	log := New(slog.New(slog.NewTextHandler(&out, nil)))
	for i := range 10 * maxMessages {
		log.Warn(strconv.Itoa(i))
	}
	if n := strings.Count(out.String(), "\n"); n != maxMessages+burst {
		t.Errorf("%d records passed, want %d", n, maxMessages+burst)
	}
}
