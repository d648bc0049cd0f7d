package tlsbridge

import (
	"crypto/tls"
	"net"
	"reflect"
)

// OpenListener returns the two arguments from which tls.NewListener made ln. The
// configuration is nil for any other listener, and if Go has changed that one.
func OpenListener(ln net.Listener) (net.Listener, *tls.Config) {
	v := reflect.ValueOf(ln)
	if v.Type() != reflect.TypeOf(tls.NewListener(nil, nil)) || v.Kind() != reflect.Pointer {
		return nil, nil
	}
	// A third field would be something that its Accept does and the caller would not.
	if v = v.Elem(); v.Kind() != reflect.Struct || v.NumField() != 2 || !v.Type().Field(0).IsExported() {
		return nil, nil
	}
	inner, ok := v.Field(0).Interface().(net.Listener)
	if !ok || v.Field(1).Type() != reflect.TypeFor[*tls.Config]() {
		return nil, nil
	}
	return inner, (*tls.Config)(v.Field(1).UnsafePointer())
}
