package app

import (
	"errors"
	"fmt"
	"slices"

	"github.com/fastserve/fastserve/cmd/fastserve/internal/config"
)

// Reload puts in force whatever in c can change without a restart, and logs
// each difference. It disturbs no connection.
func (a *App) Reload(c *config.Config) error {
	if a.fromFile && !c.FromFile {
		// An empty or half-written file must not switch every limit off.
		return errors.New("the file no longer lists a server")
	}
	for _, next := range c.Servers {
		if a.server(next.Name) == nil {
			a.log.Warn("a new server needs a restart", "server", next.Name)
		}
	}
	for _, s := range a.servers {
		i := slices.IndexFunc(c.Servers, func(next config.Server) bool { return next.Name == s.settings.Name })
		if i < 0 {
			s.log.Warn("removing a server needs a restart")
		} else if err := s.reload(&c.Servers[i]); err != nil {
			return fmt.Errorf("server %s: %w", s.settings.Name, err)
		}
	}
	a.warn(c)
	return nil
}

func (s *server) reload(next *config.Server) error {
	settings, changes := s.settings.Reloaded(next)
	if err := s.configure(&settings); err != nil {
		return errors.Join(err, s.configure(&s.settings))
	}
	s.settings = settings
	for _, change := range changes {
		if change.NeedsRestart {
			s.log.Warn("setting needs a restart", "key", change.Key, "stays", change.From, "wanted", change.To)
		} else {
			s.log.Info("setting changed", "key", change.Key, "from", change.From, "to", change.To)
		}
	}
	return nil
}

func (s *server) configure(c *config.Server) error {
	if s.proxy != nil {
		if err := s.proxy.Reconfigure(proxyConfig(c)); err != nil {
			return err
		}
	}
	if err := s.trust(c); err != nil {
		return err
	}
	if err := s.gate.Reconfigure(s.gateConfig(c)); err != nil {
		return err
	}
	return s.engine.Reconfigure(limits(c)...)
}
