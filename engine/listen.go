package engine

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
)

// Serve accepts connections from ln, and may be called for several listeners at
// once. It returns nil within a second of ln being closed, by the caller or by a
// shutdown, and the error if ln fails for good. Open connections go on being
// served, so a program should wait for Shutdown to return before it exits.
//
// After a shutdown has stopped accepting, Serve closes ln and returns nil.
func (s *Server) Serve(ln net.Listener) error { return s.reactor.Accept(ln, nil) }

// ListenAndServe serves on a TCP address, over IPv4 and IPv6. See [Server.Serve].
func (s *Server) ListenAndServe(addr string) error { return s.listenAndServe(addr, nil) }

// ListenAndServeUNIX serves on a Unix socket with the given mode, first deleting
// any file at addr. See [Server.Serve].
func (s *Server) ListenAndServeUNIX(addr string, mode os.FileMode) error {
	return onUnix(addr, mode, s.Serve)
}

// onUnix serves a new Unix socket, and closes it afterwards.
func onUnix(addr string, mode os.FileMode, serve func(net.Listener) error) error {
	if err := os.Remove(addr); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("engine: replacing the socket file: %w", err)
	}
	ln, err := net.Listen("unix", addr)
	if err != nil {
		return err
	}
	defer ln.Close()
	if err := os.Chmod(addr, mode); err != nil {
		return fmt.Errorf("engine: setting the socket's mode: %w", err)
	}
	return serve(ln)
}

// ServeTLS is [Server.Serve] with TLS. The certificate in the two PEM files is
// added to those of the fasthttp.Server's TLSConfig; both names may be empty if
// that provides one.
func (s *Server) ServeTLS(ln net.Listener, certFile, keyFile string) error {
	config, err := s.tlsFromFiles(certFile, keyFile)
	if err != nil {
		return err
	}
	return s.reactor.Accept(ln, config)
}

// ServeTLSEmbed is [Server.ServeTLS] with the PEM data given directly.
func (s *Server) ServeTLSEmbed(ln net.Listener, certData, keyData []byte) error {
	config, err := s.tlsFromPEM(certData, keyData)
	if err != nil {
		return err
	}
	return s.reactor.Accept(ln, config)
}

// ListenAndServeTLS is [Server.ServeTLS] on a TCP address.
func (s *Server) ListenAndServeTLS(addr, certFile, keyFile string) error {
	config, err := s.tlsFromFiles(certFile, keyFile)
	if err != nil {
		return err
	}
	return s.listenAndServe(addr, config)
}

// ListenAndServeTLSEmbed is [Server.ServeTLSEmbed] on a TCP address.
func (s *Server) ListenAndServeTLSEmbed(addr string, certData, keyData []byte) error {
	config, err := s.tlsFromPEM(certData, keyData)
	if err != nil {
		return err
	}
	return s.listenAndServe(addr, config)
}

func (s *Server) listenAndServe(addr string, config *tls.Config) error {
	return onTCP("tcp", addr, func(ln net.Listener) error { return s.reactor.Accept(ln, config) })
}

// onTCP serves a new TCP listener, and closes it afterwards.
func onTCP(network, addr string, serve func(net.Listener) error) error {
	ln, err := net.Listen(network, addr)
	if err != nil {
		return err
	}
	defer ln.Close()
	return serve(ln)
}
