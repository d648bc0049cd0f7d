//go:build !linux

package upstream

// streamSocket is a connection without the shortcuts that Linux allows.
type streamSocket struct{ netSocket }

func newStreamSocket(conn netSocket, _ bool) (*streamSocket, error) { return &streamSocket{conn}, nil }

func (*streamSocket) sendAndAwait([]byte) int { return 0 }

func (*streamSocket) peek() arrival { return unknown }

func (*streamSocket) look() arrival { return unknown }
