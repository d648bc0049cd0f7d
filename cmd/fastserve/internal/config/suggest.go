package config

import (
	"slices"
	"strings"
)

// suggestKey says what an unknown key in the section with this prefix may have
// been meant as: one beside it, or one that belongs elsewhere.
func suggestKey(prefix, unknown string) string {
	siblings := keysBelow(prefix)
	var elsewhere []string
	for _, s := range settings {
		leaf := s.key[strings.LastIndexByte(s.key, '.')+1:]
		if slices.Contains([]string{fold(leaf), fold(s.flag)}, fold(unknown)) && s.key != prefix+leaf {
			elsewhere = append(elsewhere, s.key)
		}
	}
	if prefix != "" && isSection(unknown) {
		return "indent it less: " + unknown + " is a section of the server"
	}
	match, ok := closest(unknown, siblings)
	switch {
	case len(elsewhere) > 0 && fold(match) != fold(unknown):
		return "did you mean " + strings.Join(elsewhere, " or ") + "?"
	case ok:
		return "did you mean " + match + "?"
	}
	return "the keys here are " + strings.Join(siblings, ", ")
}

func keysBelow(prefix string) []string {
	var keys []string
	for _, s := range append([]setting{portSetting}, settings...) {
		rest, below := strings.CutPrefix(s.key, prefix)
		if key, _, _ := strings.Cut(rest, "."); below && !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// synonyms are what other servers call the main flags.
var synonyms = map[string]string{
	"port": "listen", "p": "listen", "host": "listen", "bind": "listen", "addr": "listen", "address": "listen",
	"backend": "proxy", "backends": "proxy", "upstream": "proxy", "target": "proxy",
	"dir": "root", "directory": "root", "static": "root",
	"cert": "tls-cert", "key": "tls-key", "spa": "fallback-file", "fallback": "fallback-file", "c": "config",
}

// closestFlag is closest for the name of a flag or a variable.
func closestFlag(word string, candidates []string) (best string, ok bool) {
	if best, ok = synonyms[fold(word)]; ok {
		return best, true
	}
	return closest(word, candidates)
}

// closest returns the candidate that word is most likely a slip for.
func closest(word string, candidates []string) (best string, ok bool) {
	word = fold(word)
	limit := min((len(word)+3)/4, 3)
	for _, c := range candidates {
		if d := distance(word, fold(c)); d <= limit {
			best, ok, limit = c, true, d-1
		}
	}
	return best, ok
}

// fold makes maxAge, max-age and MAX_AGE the same.
func fold(s string) string {
	return strings.ToLower(strings.Map(func(r rune) rune {
		if r == '_' || r == '-' || r == ' ' {
			return -1
		}
		return r
	}, s))
}

// distance is Levenshtein's, or any large number for words far apart in length.
func distance(a, b string) int {
	if len(a) > 2*len(b) {
		return len(a)
	}
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			replace := diagonal
			if a[i] != b[j] {
				replace++
			}
			diagonal, row[j+1] = row[j+1], min(replace, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
