//go:build !linux

package kit

import "syscall"

func fixBuffers(string, string, syscall.RawConn) error { return nil }
