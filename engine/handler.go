package engine

import (
	"net"
	"os"

	"github.com/valyala/fasthttp"
)

// The functions in this file are the twins of fasthttp's of the same names.

// ListenAndServe serves handler on a TCP address, with the default settings.
//
// If the release of fasthttp in the build is one on which [New] fails, it logs a
// warning and serves with fasthttp's own server. So do the other functions that
// take a handler.
func ListenAndServe(addr string, handler fasthttp.RequestHandler) error {
	return onTCP("tcp", addr, func(ln net.Listener) error { return Serve(ln, handler) })
}

// ListenAndServeUNIX is [Server.ListenAndServeUNIX] with the default settings.
func ListenAndServeUNIX(addr string, mode os.FileMode, handler fasthttp.RequestHandler) error {
	return onUnix(addr, mode, func(ln net.Listener) error { return Serve(ln, handler) })
}

// ListenAndServeTLS is [Server.ListenAndServeTLS] with the default settings.
func ListenAndServeTLS(addr, certFile, keyFile string, handler fasthttp.RequestHandler) error {
	return onTCP("tcp", addr, func(ln net.Listener) error { return ServeTLS(ln, certFile, keyFile, handler) })
}

// ListenAndServeTLSEmbed is [Server.ListenAndServeTLSEmbed] with the default settings.
func ListenAndServeTLSEmbed(addr string, certData, keyData []byte, handler fasthttp.RequestHandler) error {
	return onTCP("tcp", addr, func(ln net.Listener) error { return ServeTLSEmbed(ln, certData, keyData, handler) })
}

// Serve is [Server.Serve] with the default settings.
func Serve(ln net.Listener, handler fasthttp.RequestHandler) error {
	s, err := serverFor(handler)
	if err != nil {
		return err
	}
	return s.Serve(ln)
}

// ServeTLS is [Server.ServeTLS] with the default settings.
func ServeTLS(ln net.Listener, certFile, keyFile string, handler fasthttp.RequestHandler) error {
	s, err := serverFor(handler)
	if err != nil {
		return err
	}
	return s.ServeTLS(ln, certFile, keyFile)
}

// ServeTLSEmbed is [Server.ServeTLSEmbed] with the default settings.
func ServeTLSEmbed(ln net.Listener, certData, keyData []byte, handler fasthttp.RequestHandler) error {
	s, err := serverFor(handler)
	if err != nil {
		return err
	}
	return s.ServeTLSEmbed(ln, certData, keyData)
}

// An eitherServer is the engine's or fasthttp's.
type eitherServer interface {
	Serve(ln net.Listener) error
	ServeTLS(ln net.Listener, certFile, keyFile string) error
	ServeTLSEmbed(ln net.Listener, certData, keyData []byte) error
}

func serverFor(handler fasthttp.RequestHandler) (eitherServer, error) {
	base := &fasthttp.Server{Handler: handler}
	if handler != nil && mustFallBack() {
		return base, nil
	}
	return New(base)
}
