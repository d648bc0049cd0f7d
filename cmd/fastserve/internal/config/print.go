package config

import (
	"cmp"
	"io"
	"regexp"
	"strings"

	"go.yaml.in/yaml/v3"
)

// WriteYAML writes the settings in force as a file that reads back the same.
// A comment says where each came from, unless it is the default.
func (c *Config) WriteYAML(w io.Writer) error {
	top := &yaml.Node{Kind: yaml.MappingNode}
	for i := range c.Servers {
		s := &c.Servers[i]
		server := child(child(top, topKey), s.Name)
		for _, set := range settings {
			if !s.inForce(set) {
				continue
			}
			n := server
			for key := range strings.SplitSeq(set.key, ".") {
				n = child(n, key)
			}
			*n = *valueNode(set.bind(s))
			if s.given(set.key) {
				n.LineComment = "from the " + s.origin(set.key).source.String()
			}
		}
	}
	enc := yaml.NewEncoder(w)
	enc.SetIndent(2)
	return cmp.Or(enc.Encode(top), enc.Close())
}

// inForce is false for the proxy's settings on a server that does not proxy,
// and for the body limit that proxy.max_body_size replaces on one that does.
func (s *Server) inForce(set setting) bool {
	if s.Proxies() {
		return set.key != "max_body_bytes"
	}
	return !set.isForProxying()
}

// child returns the mapping under key, adding it if need be.
func child(mapping *yaml.Node, key string) *yaml.Node {
	for i := 0; i < len(mapping.Content); i += 2 {
		if mapping.Content[i].Value == key {
			return mapping.Content[i+1]
		}
	}
	n := &yaml.Node{Kind: yaml.MappingNode}
	mapping.Content = append(mapping.Content, textNode(key), n)
	return n
}

func valueNode(v value) *yaml.Node {
	if !v.traits().list {
		return textNode(v.texts()[0])
	}
	list := &yaml.Node{Kind: yaml.SequenceNode, Style: yaml.FlowStyle}
	for _, text := range v.texts() {
		list.Content = append(list.Content, textNode(text))
	}
	return list
}

// plain matches what is safe without quotes.
var plain = regexp.MustCompile(`^[\w/][\w/.-]*$`)

func textNode(text string) *yaml.Node {
	n := &yaml.Node{Kind: yaml.ScalarNode, Value: text}
	if !plain.MatchString(text) || strings.EqualFold(text, "null") {
		n.Style = yaml.DoubleQuotedStyle
	}
	return n
}
