package app

import (
	"fmt"
	"net"
	"slices"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/config"
	"github.com/fastserve/fastserve/cmd/fastserve/internal/listen"
)

// adminSocket is the FileDescriptorName of the admin endpoint's socket.
const adminSocket = "admin"

// openSockets gives each server the sockets that systemd passed for it, or else
// opens its own addresses.
func (a *App) openSockets() error {
	activated, err := listen.Activated()
	if err != nil {
		return err
	}
	for _, socket := range activated {
		a.listeners = append(a.listeners, socket.Listener)
		owner, err := a.ownerOf(socket)
		if err != nil {
			return err
		}
		*owner = append(*owner, socket.Listener)
	}
	for _, s := range a.servers {
		s.checkActivated()
		if err := a.open(&s.listeners, s.settings.Listen, s.settings.ReusePort); err != nil {
			return err
		}
	}
	if a.admin == nil {
		return nil
	}
	// A second process that shares a server's port needs the admin port too.
	reusePort := slices.ContainsFunc(a.servers, func(s *server) bool { return s.settings.ReusePort })
	return a.open(&a.admin.listeners, []listen.Address{a.admin.address}, reusePort)
}

// checkActivated warns of what the settings could not show: where the passed sockets listen.
func (s *server) checkActivated() {
	for _, ln := range s.listeners {
		if address, ok := ln.Addr().(*net.TCPAddr); ok && !address.IP.IsLoopback() && s.settings.ServesDemo() {
			s.log.Warn(address.String() + " " + config.DemoIsPublic)
		}
	}
}

// ownerOf returns the list that an activated socket belongs in.
func (a *App) ownerOf(socket listen.Socket) (*[]net.Listener, error) {
	switch s := a.server(socket.Name); {
	case s != nil:
		return &s.listeners, nil
	case socket.Name == adminSocket && a.admin != nil:
		return &a.admin.listeners, nil
	case socket.Name == adminSocket:
		return nil, fmt.Errorf("socket activation: %s is named %s, but the admin endpoint is off; give --admin too", socket.Listener.Addr(), adminSocket)
	case len(a.servers) == 1:
		return &a.servers[0].listeners, nil
	}
	return nil, fmt.Errorf("socket activation: %s is named %q; set FileDescriptorName= to a server's name", socket.Listener.Addr(), socket.Name)
}

func (a *App) open(listeners *[]net.Listener, addresses []listen.Address, reusePort bool) error {
	if len(*listeners) > 0 {
		return nil
	}
	for _, address := range addresses {
		ln, err := listen.Open(address, reusePort)
		if err != nil {
			return err
		}
		a.listeners, *listeners = append(a.listeners, ln), append(*listeners, ln)
	}
	return nil
}

// server returns the server of that name, or nil.
func (a *App) server(name string) *server {
	for _, s := range a.servers {
		if s.settings.Name == name {
			return s
		}
	}
	return nil
}
