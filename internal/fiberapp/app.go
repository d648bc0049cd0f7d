// Package fiberapp drives a Fiber app, v2 or v3, without importing either.
//
// The two spell their methods with types of their own, so no interface covers both.
// They are called by reflection, and anything unexpected is an error.
package fiberapp

import (
	"crypto/tls"
	"fmt"
	"net"
	"reflect"

	"github.com/valyala/fasthttp"
)

// A Fiber is what the two versions' *fiber.App have in common.
type Fiber = interface{ Server() *fasthttp.Server }

// An App is a Fiber app with its ListenConfig, if it was given one.
type App struct {
	app      reflect.Value
	listener reflect.Value // the method
	config   reflect.Value // a copy that may be changed, or the zero Value
}

// New checks that app is a Fiber app, and that config is empty or its ListenConfig.
func New(app Fiber, config ...any) (*App, error) {
	a := &App{app: reflect.ValueOf(app)}
	if a.app.Kind() == reflect.Pointer && !a.app.IsNil() {
		a.listener = a.app.MethodByName("Listener")
	}
	if !a.listener.IsValid() || !isListenerMethod(a.listener.Type()) {
		return nil, fmt.Errorf("engine: Fiber needs an app from fiber.New, and got %T", app)
	}
	if len(config) == 0 {
		return a, nil
	}
	t := a.listener.Type()
	if !t.IsVariadic() {
		return nil, fmt.Errorf("engine: this version of Fiber has no ListenConfig, and got a %T", config[0])
	}
	want := t.In(1).Elem()
	if len(config) > 1 || reflect.TypeOf(config[0]) != want {
		return nil, fmt.Errorf("engine: Fiber takes one %v, and got %d, starting with a %T", want, len(config), config[0])
	}
	a.config = reflect.New(want).Elem()
	a.config.Set(reflect.ValueOf(config[0]))
	return a, nil
}

// isListenerMethod accepts func(net.Listener) error, with or without a variadic struct.
func isListenerMethod(t reflect.Type) bool {
	configured := t.NumIn() == 2 && t.IsVariadic() && t.In(1).Elem().Kind() == reflect.Struct
	return (t.NumIn() == 1 || configured) && t.In(0) == reflect.TypeFor[net.Listener]() &&
		t.NumOut() == 1 && t.Out(0) == reflect.TypeFor[error]()
}

// Run calls the app's Listener method, which starts it up and has its fasthttp.Server serve ln.
func (a *App) Run(ln net.Listener) error {
	args := []reflect.Value{reflect.ValueOf(ln)}
	if a.config.IsValid() {
		args = append(args, a.config)
	}
	err, _ := reflect.TypeAssert[error](a.listener.Call(args)[0])
	return err
}

// TakeSocket returns the settings that Fiber applies only to a socket that it opens itself.
// It takes them out of the ListenConfig, or Run would warn that they are ignored.
func (a *App) TakeSocket() (Socket, error) {
	var s Socket
	if !a.config.IsValid() {
		s.ListenerNetwork = a.configuredNetwork()
		return s, nil
	}
	for field, ours := range reflect.ValueOf(&s).Elem().Fields() {
		theirs := a.config.FieldByName(field.Name)
		if !theirs.IsValid() || !theirs.Type().AssignableTo(field.Type) { // to go on might be to serve without TLS
			return s, fmt.Errorf("engine: this release of Fiber is not supported: %v has no %s of type %v", a.config.Type(), field.Name, field.Type)
		}
		if !theirs.IsZero() {
			ours.Set(theirs)
			theirs.SetZero()
		}
	}
	return s, nil
}

// configuredNetwork returns v2's Config.Network, or "".
func (a *App) configuredNetwork() string {
	m := a.app.MethodByName("Config")
	if !m.IsValid() || m.Type().NumIn() != 0 || m.Type().NumOut() != 1 || m.Type().Out(0).Kind() != reflect.Struct {
		return ""
	}
	if network := m.Call(nil)[0].FieldByName("Network"); network.Kind() == reflect.String {
		return network.String()
	}
	return ""
}

// recordHellos has the handshakes under config show in Ctx.ClientHelloInfo.
func (a *App) recordHellos(config *tls.Config) {
	set := a.app.MethodByName("SetTLSHandler")
	if !set.IsValid() || set.Type().NumIn() != 1 || set.Type().In(0).Kind() != reflect.Pointer {
		return
	}
	handler := reflect.New(set.Type().In(0).Elem())
	if recorder, ok := reflect.TypeAssert[interface {
		GetClientInfo(*tls.ClientHelloInfo) (*tls.Certificate, error)
	}](handler); ok {
		config.GetCertificate = recorder.GetClientInfo
		set.Call([]reflect.Value{handler})
	}
}

// IsTLS reports whether Fiber would take ln for a TLS listener.
func IsTLS(ln net.Listener) bool {
	return reflect.TypeOf(ln) == reflect.TypeOf(tls.NewListener(nil, nil))
}
