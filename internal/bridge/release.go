package bridge

import (
	_ "embed" // for knownFields
	"reflect"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/valyala/fasthttp"
)

const fasthttpPath = "github.com/valyala/fasthttp"

// TestedReleases are the releases of fasthttp that pass the compatibility tests, oldest first.
const TestedReleases = "v1.80.0 v1.81.0"

// knownFields is what listFields returns for the tested releases. A release that adds
// a field may have state that Reset, Begin or fill would miss in silence.
//
//go:embed fields.txt
var knownFields string

// Doubts describes what is unfamiliar in this build's fasthttp, or returns "".
// The engine can run despite them, if Check passes.
func Doubts() string {
	var doubts []string
	if v := release(); v != "" && !slices.Contains(strings.Fields(TestedReleases), v) {
		doubts = append(doubts, "release "+v)
	}
	doubts = append(doubts, changedFields(strings.FieldsFunc(knownFields, isLineEnd), listFields())...)
	if !directWorks() {
		doubts = append(doubts, "heads are parsed differently, so each takes the slower path")
	}
	return strings.Join(doubts, "; ")
}

// release returns the version of fasthttp, or "" if the build does not record it.
func release() string {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, module := range info.Deps {
			if module.Path != fasthttpPath {
				continue
			}
			if module.Replace != nil {
				return module.Replace.Version
			}
			return module.Version
		}
	}
	return ""
}

func changedFields(known, found []string) (changes []string) {
	for _, f := range found {
		if !slices.Contains(known, f) {
			changes = append(changes, "new field "+f)
		}
	}
	for _, f := range known {
		if !slices.Contains(found, f) {
			changes = append(changes, "no field "+f)
		}
	}
	return changes
}

// listFields returns "Struct.field type", sorted, for each field of a server, of a
// hook's limits, of a context, and of the structs of fasthttp that they contain.
func listFields() (fields []string) {
	seen := map[reflect.Type]bool{}
	var visit func(reflect.Type)
	visit = func(t reflect.Type) {
		if t.Kind() == reflect.Slice {
			t = t.Elem()
		}
		if t.Kind() != reflect.Struct || t.PkgPath() != fasthttpPath || seen[t] {
			return
		}
		seen[t] = true
		for f := range t.Fields() {
			fields = append(fields, t.Name()+"."+f.Name+" "+f.Type.String())
			visit(f.Type)
		}
	}
	visit(reflect.TypeFor[fasthttp.Server]())
	visit(reflect.TypeFor[fasthttp.RequestConfig]())
	visit(reflect.TypeFor[requestCtx]())
	slices.Sort(fields)
	return fields
}

// isLineEnd allows for a checkout that has turned LF into CRLF.
func isLineEnd(r rune) bool { return r == '\n' || r == '\r' }
