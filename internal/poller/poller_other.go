//go:build !linux

package poller

import (
	"errors"
	"time"
)

// A Poller cannot be opened on this system, so its methods are never called.
type Poller struct{}

// Open fails with errors.ErrUnsupported.
func Open() (*Poller, error) { return nil, errors.ErrUnsupported }

// Watch is not supported.
func (*Poller) Watch(int) error { return errors.ErrUnsupported }

// WatchWrites is not supported.
func (*Poller) WatchWrites(int) error { return errors.ErrUnsupported }

// WatchListener is not supported.
func (*Poller) WatchListener(int) error { return errors.ErrUnsupported }

// Run is not supported.
func (*Poller) Run(func([]Event)) {}

// Poll is not supported.
func (*Poller) Poll(func([]Event)) int { return 0 }

// Await is not supported.
func (*Poller) Await(time.Time) bool { return false }

// Interrupt is not supported.
func (*Poller) Interrupt() {}

// Close is not supported.
func (*Poller) Close() {}

// WakeMonitor has nothing to do, as all I/O here goes through the scheduler.
func WakeMonitor() {}
