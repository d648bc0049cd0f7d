package poller

import (
	"errors"
	"net"
	"os"
	"reflect"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"github.com/panjf2000/gnet/v2/pkg/netpoll"
	"github.com/panjf2000/gnet/v2/pkg/socket"
	"golang.org/x/sys/unix"
)

// batch is the most events taken in one system call, and so the most that are
// handled under a loop's lock at a time.
const batch = 256

// A Poller is one epoll instance. Its methods are safe for concurrent use, but
// only one goroutine may wait in Run or Await.
type Poller struct {
	epoll *netpoll.Poller
	fd    int             // epoll's descriptor
	file  *os.File        // a duplicate of it, which the runtime watches
	raw   syscall.RawConn // of file

	life   sync.RWMutex // held for reading around each use of the descriptor
	closed bool         // under life

	polling sync.Mutex // guards the two buffers
	kernel  [batch]unix.EpollEvent
	events  [batch]Event

	interrupted atomic.Bool
	deadline    time.Time          // the waiting goroutine's
	anyEvent    func(uintptr) bool // made once, to keep Await from allocating
}

// Open returns a poller that watches nothing yet.
func Open() (_ *Poller, err error) {
	p := new(Poller)
	if p.epoll, err = netpoll.OpenPoller(); err != nil {
		return nil, err
	}
	if err := p.joinRuntime(); err != nil {
		_ = p.epoll.Close()
		return nil, err
	}
	p.anyEvent = func(uintptr) bool { return p.Poll(func([]Event) {}) > 0 }
	return p, nil
}

func (p *Poller) joinRuntime() error {
	field := reflect.ValueOf(p.epoll).Elem().FieldByName("fd")
	if field.Kind() != reflect.Int {
		return errors.New("this release of gnet has no field netpoll.Poller.fd of type int")
	}
	p.fd = int(field.Int())
	// os.NewFile registers a descriptor with the runtime if it is non-blocking.
	if err := unix.SetNonblock(p.fd, true); err != nil {
		return os.NewSyscallError("fcntl", err)
	}
	dup, err := socket.Dup(p.fd)
	if err != nil {
		return os.NewSyscallError("dup", err)
	}
	p.file = os.NewFile(uintptr(dup), "epoll")
	if p.raw, err = p.file.SyscallConn(); err == nil {
		err = p.file.SetReadDeadline(time.Time{}) // fails if the runtime did not take it
	}
	if err != nil {
		_ = p.file.Close()
	}
	return err
}

// Watch reports each arrival of input on fd, until fd is closed.
func (p *Poller) Watch(fd int) error {
	return p.control(func() error { return p.addRead(fd, true) })
}

// WatchWrites also reports each time that a watched fd gains room to write.
func (p *Poller) WatchWrites(fd int) error {
	return p.control(func() error { return p.addWrite(fd) })
}

// WatchListener reports fd for as long as a connection waits on it.
func (p *Poller) WatchListener(fd int) error {
	return p.control(func() error { return p.addRead(fd, false) })
}

func (p *Poller) control(change func() error) error {
	p.life.RLock()
	defer p.life.RUnlock()
	if p.closed {
		return net.ErrClosed
	}
	return change()
}

// Run passes events to handle as they come, until the poller is closed.
func (p *Poller) Run(handle func([]Event)) {
	// All waiting happens inside one Read, which forgets no wake-up between two
	// calls of its function. So a short batch needs no second poll to prove that
	// it was the last.
	_ = p.raw.Read(func(uintptr) bool {
		for full := true; full; {
			full = p.Poll(handle) == batch
		}
		return false
	})
}

// Poll passes one batch of the events that are ready to handle, without waiting,
// and returns its size. handle must not keep the slice.
func (p *Poller) Poll(handle func([]Event)) int {
	p.polling.Lock()
	defer p.polling.Unlock()
	n := p.collect()
	for i, e := range p.kernel[:n] {
		p.events[i] = Event{e.Fd, translate(e.Events)}
	}
	if n > 0 {
		handle(p.events[:n])
	}
	return n
}

func (p *Poller) collect() int {
	for !p.closed { // Close takes p.polling too
		n, _, errno := unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(p.fd), uintptr(unsafe.Pointer(&p.kernel)), batch, 0, 0, 0)
		if errno == 0 {
			return int(n)
		}
		if errno != unix.EINTR {
			break
		}
	}
	return 0
}

func translate(kernel uint32) (e Events) {
	if kernel&unix.EPOLLIN != 0 {
		e |= Readable
	}
	if kernel&unix.EPOLLOUT != 0 {
		e |= Writable
	}
	if kernel&(unix.EPOLLRDHUP|unix.EPOLLPRI|netpoll.ErrEvents) != 0 {
		e |= Readable | Writable | Hangup
	}
	return e
}

// Await waits until there is an event, and reports false if the deadline passed
// or Interrupt was called first. After that it needs a new deadline.
func (p *Poller) Await(deadline time.Time) bool {
	if !deadline.Equal(p.deadline) {
		p.deadline = deadline
		_ = p.file.SetReadDeadline(deadline)
	}
	return !p.interrupted.Load() && p.raw.Read(p.anyEvent) == nil
}

// Interrupt ends the Await in progress, and every later one.
func (p *Poller) Interrupt() {
	p.interrupted.Store(true)
	_ = p.file.SetReadDeadline(time.Unix(1, 0))
}

// Close ends Run and releases the descriptors. Call it once.
func (p *Poller) Close() {
	_ = p.file.Close()
	p.polling.Lock()
	defer p.polling.Unlock()
	p.life.Lock()
	defer p.life.Unlock()
	p.closed = true
	_ = p.epoll.Close()
}

// WakeMonitor makes a system call that does nothing, through the scheduler, which
// wakes the runtime's monitor thread if it is asleep.
func WakeMonitor() { _, _, _ = syscall.Syscall(unix.SYS_GETPPID, 0, 0, 0) }
