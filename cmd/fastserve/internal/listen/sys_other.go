//go:build !unix

package listen

import (
	"errors"
	"net"
	"syscall"
)

func setReusePort(string, string, syscall.RawConn) error {
	return errors.New("this system has no SO_REUSEPORT")
}

func adopt(int) (net.Listener, error) { return nil, errors.ErrUnsupported }

// DescriptorLimit returns 0: this system has no such limit.
func DescriptorLimit() int { return 0 }
