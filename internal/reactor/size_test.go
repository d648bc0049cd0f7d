package reactor

import (
	"reflect"
	"testing"
)

func TestAConnFitsItsSizeClass(t *testing.T) {
	if size := reflect.TypeFor[Conn]().Size(); size > 128 {
		t.Errorf("a Conn takes %d bytes", size)
	}
}
