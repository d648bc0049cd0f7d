package socket

import (
	"cmp"
	"net"
	"os"
	"reflect"
	"time"

	gnet "github.com/panjf2000/gnet/v2/pkg/socket"
	"golang.org/x/sys/unix"
)

// An option is a socket option that has a number for its value.
type option struct{ level, name, value int }

func (o option) set(fd int) error {
	return os.NewSyscallError("setsockopt", unix.SetsockoptInt(fd, o.level, o.name, o.value))
}

func (o option) isSet(fd int) bool {
	value, err := unix.GetsockoptInt(fd, o.level, o.name)
	return err == nil && value == o.value
}

func toggle(level, name int, on bool) option {
	if on {
		return option{level, name, 1}
	}
	return option{level, name, 0}
}

func noDelay(on bool) option { return toggle(unix.IPPROTO_TCP, unix.TCP_NODELAY, on) }

// probeOptions reads the times and the count as package net does: 0 is its default,
// and a negative one is left as it is.
func probeOptions(k net.KeepAliveConfig) (options []option) {
	seconds := func(d time.Duration) int { return int((cmp.Or(d, 15*time.Second) + time.Second - 1) / time.Second) }
	if k.Idle >= 0 {
		options = append(options, option{unix.IPPROTO_TCP, unix.TCP_KEEPIDLE, seconds(k.Idle)})
	}
	if k.Interval >= 0 {
		options = append(options, option{unix.IPPROTO_TCP, unix.TCP_KEEPINTVL, seconds(k.Interval)})
	}
	if k.Count >= 0 {
		options = append(options, option{unix.IPPROTO_TCP, unix.TCP_KEEPCNT, cmp.Or(k.Count, 9)})
	}
	return options
}

// SetProbes sets the times and the count of keep-alive, and leaves it on or off.
func SetProbes(fd int, k net.KeepAliveConfig) error {
	for _, o := range probeOptions(k) {
		if err := o.set(fd); err != nil {
			return err
		}
	}
	return nil
}

// SetKeepAlive sets SO_KEEPALIVE.
func SetKeepAlive(fd int, on bool) error {
	return toggle(unix.SOL_SOCKET, unix.SO_KEEPALIVE, on).set(fd)
}

// SetNoDelay sets TCP_NODELAY.
func SetNoDelay(fd int, on bool) error { return noDelay(on).set(fd) }

// SetLinger sets SO_LINGER. A negative time turns it off.
func SetLinger(fd, seconds int) error { return gnet.SetLinger(fd, seconds) }

// SetReadBuffer sets SO_RCVBUF.
func SetReadBuffer(fd, size int) error { return gnet.SetRecvBuffer(fd, size) }

// SetWriteBuffer sets SO_SNDBUF.
func SetWriteBuffer(fd, size int) error { return gnet.SetSendBuffer(fd, size) }

// ChosenKeepAlive returns the keep-alive that the net.ListenConfig of ln asks for, and
// reports whether it asks at all. Only the listener's own Accept would apply that,
// and it has no method that tells.
func ChosenKeepAlive(ln net.Listener) (k net.KeepAliveConfig, chosen bool) {
	tcp, ok := ln.(*net.TCPListener)
	if !ok || tcp == nil {
		return k, false
	}
	lc := reflect.ValueOf(tcp).Elem().FieldByName("lc")
	if !lc.IsValid() || lc.Type() != reflect.TypeFor[net.ListenConfig]() {
		return k, false
	}
	if config := lc.FieldByName("KeepAliveConfig"); config.FieldByName("Enable").Bool() {
		number := func(name string) int64 { return config.FieldByName(name).Int() }
		return net.KeepAliveConfig{
			Enable: true, Idle: time.Duration(number("Idle")), Interval: time.Duration(number("Interval")), Count: int(number("Count")),
		}, true
	}
	idle := time.Duration(lc.FieldByName("KeepAlive").Int())
	if idle < 0 {
		return net.KeepAliveConfig{Idle: -1, Interval: -1, Count: -1}, true
	}
	return net.KeepAliveConfig{Enable: true, Idle: idle}, idle > 0
}
