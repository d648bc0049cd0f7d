package config

import (
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

const (
	topKey     = "httpserver"
	maxServers = 64
)

// serverName keeps names safe in metric labels, logs and systemd's LISTEN_FDNAMES.
var serverName = regexp.MustCompile(`^[\pL\pN_][\pL\pN_.-]{0,63}$`)

// fileReader reads the servers out of one file.
type fileReader struct {
	name string
	*report
}

func (r fileReader) at(line int, key string) origin {
	return origin{fromFile, fmt.Sprintf("%s:%d: %s", r.name, line, printable(key))}
}

func (r fileReader) servers(data []byte) []Server {
	section, ok := r.section(decode(data))
	if !ok {
		return nil
	}
	var servers []Server
	for _, e := range r.entries(section, topKey) {
		path := topKey + "." + e.key
		switch {
		case e.key == gosolineProbe:
			r.warn(r.at(e.line, path), "has no effect: every server answers /health")
		case e.key == gosolineFixtures && !hasKey(e, "listen", "root", "proxy"):
			r.warn(r.at(e.line, path), "is gosoline's, and has no effect here")
		case isDotted(e):
			r.fail(r.at(e.line, path), noDots)
		case isMisplaced(e):
			r.fail(r.at(e.line, path), "a server's name must come first; put this under %s.%s", topKey, defaultName)
		case !serverName.MatchString(e.key):
			r.fail(r.at(e.line, path), `a server's name is at most 64 letters, digits, "_", "-" and "."`)
		case len(servers) == maxServers:
			r.fail(r.at(e.line, path), "a file may list %d servers at most", maxServers)
		default:
			s := defaultServer(e.key)
			s.origins[""] = r.at(e.line, path)
			r.readSection(&s, e, "")
			servers = append(servers, s)
		}
	}
	return servers
}

const noDots = "keys take no dots; nest one below the other"

// isDotted tells default.port from a server with a dot in its name.
func isDotted(e entry) bool {
	_, e.key, _ = strings.Cut(e.key, ".")
	return isMisplaced(e)
}

func hasKey(e entry, keys ...string) bool {
	return e.value.Kind == yaml.MappingNode &&
		slices.ContainsFunc(entries(e.value), func(in entry) bool { return slices.Contains(keys, in.key) })
}

// isMisplaced tells a setting that sits outside its server from a server, or
// another program's section, that happens to be called "admin" or "proxy".
func isMisplaced(e entry) bool {
	if e.value.Kind != yaml.MappingNode {
		_, known := settingFor(e.key)
		return known && !isNull(e.value)
	}
	inner := entries(e.value)
	return len(inner) > 0 && !slices.ContainsFunc(inner, func(in entry) bool {
		_, known := settingFor(e.key + "." + in.key)
		return !known
	})
}

// section finds httpserver, in whichever document has it.
func (r fileReader) section(text string) (section entry, found bool) {
	tops, err := parseDocuments(text)
	if err != nil {
		line, message := explainSyntax(text, err)
		r.fail(origin{fromFile, fmt.Sprintf("%s:%d", r.name, line)}, "%s", message)
		return entry{}, false
	}
	var others []entry
	for _, top := range tops {
		if top = follow(top); top.Kind != yaml.MappingNode {
			if !isNull(top) {
				r.fail(origin{fromFile, fmt.Sprintf("%s:%d", r.name, top.Line)}, "expected YAML sections, like %s:", topKey)
			}
			continue
		}
		for _, e := range entries(top) {
			switch {
			case e.key != topKey:
				r.checkStray(e)
				others = append(others, e)
			case found:
				section.repeat = e.line
			default:
				section, found = e, true
			}
		}
	}
	if !found {
		r.explainAbsence(others)
	}
	return section, found && r.isUnique(section, topKey)
}

// checkStray looks at a top-level section other than httpserver. Most belong to
// other programs, but one may have lost its indentation.
func (r fileReader) checkStray(e entry) {
	at, fix := r.at(e.line, e.key), "indent it under "+topKey+"."+defaultName
	isPath := e.value.Kind == yaml.ScalarNode && !isNull(e.value)
	switch {
	case strings.HasPrefix(e.key, topKey+"."):
		r.fail(at, noDots)
	case e.value.Anchor != "": // it is there to be used elsewhere
	case e.key == "proxy" && hasKey(e, "backends"), e.key == "backends" && e.value.Kind != yaml.MappingNode, e.key == "root" && isPath:
		r.lostContent = append(r.lostContent, lostContent{at, fix})
	case e.key == defaultName && hasKey(e, "root", "proxy"):
		r.lostContent = append(r.lostContent, lostContent{at, "indent it under " + topKey})
	case isMisplaced(e):
		r.warn(at, "is outside every server, and has no effect; %s", fix)
	}
}

// explainAbsence refuses a file whose section is evidently misspelt: serving
// without the limits in it would be worse.
func (r fileReader) explainAbsence(others []entry) {
	for _, e := range others {
		if distance(fold(e.key), topKey) <= 1 {
			r.fail(r.at(e.line, e.key), "did you mean %s?", topKey)
			return
		}
	}
	r.warn(origin{fromFile, r.name}, "has no %s section, so nothing in it is used", topKey)
}

func (r fileReader) isUnique(e entry, path string) bool {
	if e.repeat != 0 {
		r.fail(r.at(e.repeat, path), "is also on line %d; keep one", e.line)
	}
	return e.repeat == 0
}

// entries lists the mapping that e should hold. One left blank is empty.
func (r fileReader) entries(e entry, path string) []entry {
	if e.value.Kind != yaml.MappingNode {
		if !isNull(e.value) {
			r.fail(r.at(e.line, path), `expected indented "key: value" lines below it`)
		}
		return nil
	}
	return slices.DeleteFunc(entries(e.value), func(in entry) bool { return !r.isUnique(in, path+"."+in.key) })
}

// readSection reads a server, or with a prefix like "timeout." one of its sections.
func (r fileReader) readSection(s *Server, section entry, prefix string) {
	serverPath := topKey + "." + s.Name + "."
	for _, e := range r.entries(section, strings.TrimSuffix(serverPath+prefix, ".")) {
		if r.full() {
			return
		}
		key := prefix + e.key
		at := r.at(e.line, serverPath+key)
		set, known := settingFor(key)
		switch {
		case strings.Contains(e.key, "."):
			r.fail(at, noDots)
		case known:
			r.readSetting(s, set, e, at)
		case isSection(key) && isNull(e.value):
			r.warn(at, "has nothing indented below it, so it sets nothing")
		case isSection(key):
			r.readSection(s, e, key+".")
		case key == gosolineAuth:
			r.fail(at, "is gosoline's; fastserve checks no credentials, so leave that to the backend and remove this")
		case slices.Contains(gosolineKeys, key):
			r.warn(at, "is gosoline's, and has no effect here")
		default:
			r.fail(at, "unknown key; %s", suggestKey(prefix, e.key))
		}
	}
}

func (r fileReader) readSetting(s *Server, set setting, e entry, at origin) {
	key := set.key
	if key == portSetting.key {
		key = "listen"
	}
	if isNull(e.value) {
		inForce, _ := settingFor(key)
		r.blanks = append(r.blanks, blank{s.Name, inForce, at})
		return
	}
	if _, twice := s.origins[key]; twice { // only listen has two spellings
		if !e.merged {
			r.fail(at, "listen and port say the same thing; keep one")
		}
		return
	}
	v := set.bind(s)
	texts, ok := textsOf(e.value, v)
	switch {
	case !ok && v.traits().list:
		r.fail(at, "expected a list of values, like [a, b]")
	case !ok:
		r.fail(at, "expected a single value")
	case slices.ContainsFunc(texts, func(t string) bool { return strings.ContainsRune(t, unreadable) }):
		r.fail(at, "has a character that cannot be read; save the file as UTF-8")
	default:
		if v.traits().path && texts[0] != "" && !filepath.IsAbs(texts[0]) {
			texts[0] = filepath.Join(filepath.Dir(r.name), texts[0])
		}
		r.apply(s, key, v, texts, at)
	}
}

// textsOf returns n's text whatever YAML type it has, so that "200" and 200
// are the same. A list of one may be written without brackets.
func textsOf(n *yaml.Node, v value) (texts []string, ok bool) {
	if n.Kind == yaml.ScalarNode {
		return split(v, n.Value), true
	}
	if n.Kind != yaml.SequenceNode || !v.traits().list {
		return nil, false
	}
	for _, item := range n.Content {
		if item = follow(item); item.Kind != yaml.ScalarNode {
			return nil, false
		}
		texts = append(texts, item.Value)
	}
	return texts, true
}
