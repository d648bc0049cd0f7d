// Package private finds the unexported fields of other packages' structs by name and
// type, never by a fixed offset, so that a release which changes one is noticed.
package private

import (
	"fmt"
	"reflect"
	"strings"
	"unsafe"
)

// A Field is the place of a value of type T within a struct of type S.
type Field[S, T any] uintptr

// Of returns the field within s.
func (f Field[S, T]) Of(s *S) *T { return (*T)(unsafe.Add(unsafe.Pointer(s), f)) }

// Find returns the field at a dotted path of names through nested structs. If there is
// none of type T, the error names the path, and the field must not be used.
func Find[S, T any](path string) (Field[S, T], error) {
	t, offset, err := Locate(reflect.TypeFor[S](), path)
	if want := reflect.TypeFor[T](); err == nil && t != want {
		err = fmt.Errorf("field %s of %v has type %v, not %v", path, reflect.TypeFor[S](), t, want)
	}
	return Field[S, T](offset), err
}

// Locate is Find for a field whose type cannot be named. The caller must check the type.
func Locate(root reflect.Type, path string) (t reflect.Type, offset uintptr, err error) {
	t = root
	for name := range strings.SplitSeq(path, ".") {
		var f reflect.StructField
		if t.Kind() == reflect.Struct {
			f, _ = t.FieldByName(name)
		}
		if len(f.Index) != 1 { // a promoted field's offset is within another struct
			return nil, 0, fmt.Errorf("%v has no field %s", root, path)
		}
		t, offset = f.Type, offset+f.Offset
	}
	return t, offset, nil
}
