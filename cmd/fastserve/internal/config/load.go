package config

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

const configVariable = envPrefix + "CONFIG"

// Load reads the file, lays the environment and the flags over every server in
// it, and checks the result, the files that it names included. Its error has a
// line for each fault. Call it again to reload.
func (inv *Invocation) Load() (*Config, error) {
	var data []byte
	if inv.File != "" {
		var err error
		if data, err = readFile(inv.File); err != nil {
			return nil, fmt.Errorf("cannot read the settings: %w", err)
		}
	}
	var r report
	c := inv.assemble(data, &r)
	if len(r.errors) == 0 {
		for i := range c.Servers {
			r.checkFiles(&c.Servers[i])
		}
	}
	if err := r.err(); err != nil {
		return nil, err
	}
	c.Warnings = r.warnings
	return c, nil
}

// assemble is the part of Load that touches no file.
func (inv *Invocation) assemble(data []byte, r *report) *Config {
	c := &Config{}
	if inv.File != "" {
		c.Servers = fileReader{inv.File, r}.servers(data)
	}
	if c.FromFile = len(c.Servers) > 0; !c.FromFile {
		c.Servers = []Server{defaultServer(defaultName)}
	}
	inv.checkVariables(r)
	for i := range c.Servers {
		inv.override(&c.Servers[i], r)
	}
	if len(r.errors) == 0 { // or one fault would be reported as several
		r.reconcile(c.Servers)
		r.checkSlips(inv, c.Servers)
	}
	return c
}

func (inv *Invocation) override(s *Server, r *report) {
	for _, set := range settings {
		v := set.bind(s)
		if given, ok := inv.flags[set.flag]; ok {
			text := given[len(given)-1]
			if v.traits().list {
				text = strings.Join(given, ",")
			}
			r.apply(s, set.key, v, split(v, text), origin{fromFlag, "--" + set.flag})
		} else if text := inv.variables[set.variable()]; text != "" {
			r.apply(s, set.key, v, split(v, text), origin{fromEnvironment, set.variable()})
		}
	}
}

// checkVariables warns of unknown variables. They are no error, since the
// environment is shared with others.
func (inv *Invocation) checkVariables(r *report) {
	known := []string{strings.TrimPrefix(configVariable, envPrefix)}
	for _, s := range settings {
		known = append(known, strings.TrimPrefix(s.variable(), envPrefix))
	}
	for _, variable := range slices.Sorted(maps.Keys(inv.variables)) {
		name := strings.TrimPrefix(variable, envPrefix)
		if slices.Contains(known, name) || isServiceLink(name, inv.variables[variable]) {
			continue
		}
		advice := "fastserve --help lists the settings"
		if match, ok := closestFlag(name, known); ok {
			advice = "did you mean " + setting{flag: match}.variable() + "?"
		}
		r.warn(origin{fromEnvironment, variable}, "is not a setting; %s", advice)
	}
}

// isServiceLink recognises FASTSERVE_PORT and the other variables that
// Kubernetes sets in every pod that can see a Service called fastserve.
func isServiceLink(name, value string) bool {
	return strings.Contains(name, "SERVICE_") || strings.Contains(name, "PORT_") || strings.HasPrefix(value, "tcp://")
}
