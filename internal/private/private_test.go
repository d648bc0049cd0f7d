package private

import (
	"strings"
	"testing"
)

type inner struct{ first, second int }

type outer struct {
	text string
	inner
	pointer *inner
}

func TestANestedFieldIsFound(t *testing.T) {
	value := outer{"text", inner{1, 2}, nil}
	if f, err := Find[outer, int]("inner.second"); err != nil || f.Of(&value) != &value.second {
		t.Error(f, err)
	}
}

func TestAChangedFieldIsNamed(t *testing.T) {
	for change, path := range map[string]string{
		"removed": "gone", "removed within": "inner.gone", "of another type": "text",
		"no longer a struct": "text.first", "moved into an embedded struct": "second", "behind a pointer": "pointer.first",
	} {
		if _, err := Find[outer, int](path); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("a field %s: %v", change, err)
		}
	}
}
