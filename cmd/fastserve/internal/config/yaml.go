package config

import (
	"errors"
	"io"
	"regexp"
	"sort"
	"strings"

	"go.yaml.in/yaml/v3"
)

// parseDocuments returns the top node of each YAML document in text.
func parseDocuments(text string) ([]*yaml.Node, error) {
	var tops []*yaml.Node
	for dec := yaml.NewDecoder(strings.NewReader(text)); ; {
		var doc yaml.Node
		if err := dec.Decode(&doc); errors.Is(err, io.EOF) {
			return tops, nil
		} else if err != nil {
			return nil, err
		}
		tops = append(tops, doc.Content...)
	}
}

var (
	parserPrefix = regexp.MustCompile(`^yaml: (line \d+: )?`)
	tabIndent    = regexp.MustCompile(`^ *\t`)
	bareAddress  = regexp.MustCompile(`[ \[](\[[0-9a-fA-F:]+\]:\d+|\*:\d+)`)
)

// explainSyntax finds the line of a syntax error and its likely cause. The
// parser names the line where the enclosing block began, or none, so the true
// one is found as the end of the shortest prefix that fails in the same way.
func explainSyntax(text string, failure error) (line int, message string) {
	lines := strings.SplitAfter(text, "\n")
	i := sort.Search(len(lines)-1, func(i int) bool {
		_, err := parseDocuments(strings.Join(lines[:i+1], ""))
		return err != nil && err.Error() == failure.Error()
	})
	fix := "check its indentation, its quotes and the space after each colon"
	if tabIndent.MatchString(lines[i]) {
		fix = "indent with spaces, not tabs"
	} else if strings.HasPrefix(lines[i], "```") {
		fix = "remove the Markdown fence"
	} else if m := bareAddress.FindStringSubmatch(lines[i]); m != nil {
		fix = `put the address in quotes: "` + m[1] + `"`
	}
	return i + 1, "not valid YAML (" + parserPrefix.ReplaceAllString(failure.Error(), "") + "); " + fix
}

// entry is a key of a mapping with its value, aliases followed.
type entry struct {
	key    string
	line   int
	value  *yaml.Node
	merged bool // it came through <<
	repeat int  // the line where the same mapping has this key again, or 0
}

func follow(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

// entries lists a mapping. Its own keys beat merged ones, and an earlier merge
// beats a later one. Each mapping is visited once, so merges that loop or
// multiply cost no more than the file's length. A merge of something that is
// not a mapping is listed as the key "<<".
func entries(mapping *yaml.Node) []entry {
	m := merger{visited: map[*yaml.Node]bool{}, index: map[string]int{}}
	m.add(mapping, false)
	return m.list
}

type merger struct {
	list    []entry
	index   map[string]int // into list, by key
	visited map[*yaml.Node]bool
}

func (m *merger) add(mapping *yaml.Node, merged bool) {
	if m.visited[mapping] {
		return
	}
	m.visited[mapping] = true
	ownStart := len(m.list)
	var bases []*yaml.Node
	for i := 0; i+1 < len(mapping.Content); i += 2 {
		key, value := follow(mapping.Content[i]), follow(mapping.Content[i+1])
		if key.Tag == "!!merge" {
			if more, ok := mappingsIn(value); ok {
				bases = append(bases, more...)
				continue
			}
		}
		if at, seen := m.index[key.Value]; !seen {
			m.index[key.Value] = len(m.list)
			m.list = append(m.list, entry{key: key.Value, line: key.Line, value: value, merged: merged})
		} else if at >= ownStart {
			m.list[at].repeat = key.Line
		}
	}
	for _, base := range bases {
		m.add(base, true)
	}
}

// mappingsIn reads the value of a merge key: a mapping, or a list of them.
func mappingsIn(n *yaml.Node) (mappings []*yaml.Node, ok bool) {
	items := []*yaml.Node{n}
	if n.Kind == yaml.SequenceNode {
		items = n.Content
	}
	if len(items) > maxListLength {
		return nil, false
	}
	for _, item := range items {
		if item = follow(item); item.Kind != yaml.MappingNode {
			return nil, false
		}
		mappings = append(mappings, item)
	}
	return mappings, true
}
