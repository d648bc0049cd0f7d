//go:build !linux

package upstream

import "net"

// tcpSocket is a TCP connection without the shortcuts that Linux allows.
type tcpSocket struct{ *net.TCPConn }

func newTCPSocket(conn *net.TCPConn, _ bool) (*tcpSocket, error) { return &tcpSocket{conn}, nil }

func (*tcpSocket) sendAndAwait([]byte) int { return 0 }

func (*tcpSocket) peek() arrival { return unknown }
