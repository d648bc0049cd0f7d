package config

// Change is a setting that differs between a running server and its new settings.
type Change struct {
	Key, From, To string
	NeedsRestart  bool // so the old value stays
}

// Reloaded returns the settings that s runs with once it has taken from next
// all that can change without a restart, and lists the differences.
func (s *Server) Reloaded(next *Server) (Server, []Change) {
	result := *s
	var changes []Change
	for _, set := range settings {
		from, to := set.bind(s), set.bind(next)
		if join(from) == join(to) || !s.inForce(set) && !next.inForce(set) {
			continue
		}
		// Proxying cannot begin or end on a running server.
		live := set.effect == onReload && s.inForce(set) == next.inForce(set)
		applied := live && set.bind(&result).set(to.texts()) == nil
		changes = append(changes, Change{set.key, join(from), join(to), !applied})
	}
	return result, changes
}
