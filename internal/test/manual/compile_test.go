package manual

import (
	"cmp"
	"errors"
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"maps"
	"os"
	"os/exec"
	"path"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// root is the repository's top directory.
const root = "../../.."

// given declares the variables that every fragment may use. It is a file of its own, so
// that a fragment does not inherit its imports.
const given = `package fragment

import (
	"github.com/valyala/fasthttp"

	"github.com/fastserve/fastserve/engine"
)

var (
	s       *fasthttp.Server
	srv     *engine.Server
	handler fasthttp.RequestHandler
	ctx     *fasthttp.RequestCtx
)
`

// A block is the code in one fence.
type block struct {
	line int // of the page, at which the code begins
	code string
}

var (
	fence      = regexp.MustCompile("(?ms)^[ \t>]*```go(?:lang)?\\b[^\n]*\n(.*?)^[ \t>]*```")
	wholeFile  = regexp.MustCompile(`^(\s*//.*\n)*\s*package `)
	importList = regexp.MustCompile(`^(\s*import (\([^)]*\)|.*))*`)
)

func blocks(page string) (found []block) {
	for _, m := range fence.FindAllStringSubmatchIndex(page, -1) {
		found = append(found, block{1 + strings.Count(page[:m[2]], "\n"), page[m[2]:m[3]]})
	}
	return found
}

// A compiler type-checks blocks against the packages of the examples module, which has
// both the engine and the frameworks.
type compiler struct {
	files    *token.FileSet
	exports  map[string]string // the compiled package for each import path
	standard map[string]string // the import path for each name in the standard library
	importer types.Importer
}

func newCompiler(t *testing.T) *compiler {
	c := &compiler{files: token.NewFileSet(), exports: map[string]string{}, standard: map[string]string{}}
	c.importer = importer.ForCompiler(c.files, "gc", c.open)
	std, err := goList("std")
	if err != nil {
		t.Fatal(err)
	}
	for pkg := range strings.FieldsSeq(std) {
		if known := c.standard[path.Base(pkg)]; !strings.Contains(pkg, "internal") && (known == "" || len(pkg) < len(known)) {
			c.standard[path.Base(pkg)] = pkg
		}
	}
	return c
}

func goList(args ...string) (string, error) {
	cmd := exec.Command("go", append([]string{"list", "-C", root + "/examples"}, args...)...)
	var complaint strings.Builder
	cmd.Stderr = &complaint
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%w: %s", err, &complaint)
	}
	return string(out), nil
}

// open returns a compiled package, building it if need be.
func (c *compiler) open(pkg string) (io.ReadCloser, error) {
	if c.exports[pkg] == "" {
		listing, err := goList("-export", "-deps", "-f", "{{.ImportPath}}\t{{.Export}}\t{{.Dir}}", pkg)
		if err != nil {
			return nil, err
		}
		for line := range strings.Lines(listing) {
			fields := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
			c.exports[fields[0]] = fields[1]
			// go test reuses a result until something that the test itself has read changes.
			if _, err := os.ReadDir(fields[2]); err != nil {
				return nil, err
			}
		}
	}
	return os.Open(c.exports[pkg])
}

// compile returns the errors in a page's blocks, with the page's name and lines.
func (c *compiler) compile(name, page string) error {
	var failures []error
	imported := map[string]string{} // by the blocks so far
	for _, b := range blocks(page) {
		failures = append(failures, c.compileBlock(name, b, imported))
	}
	return errors.Join(failures...)
}

func (c *compiler) compileBlock(name string, b block, imported map[string]string) error {
	source := fmt.Sprintf("//line %s:%d\n", name, b.line)
	fragment := !wholeFile.MatchString(b.code)
	if fragment {
		imports := importList.FindString(b.code)
		source = "package fragment\n" + source + imports + fmt.Sprintf("\nfunc _() (err error) { {\n//line %s:%d\n%s}; return }",
			name, b.line+strings.Count(imports, "\n"), b.code[len(imports):])
	} else {
		source += b.code
	}
	file, err := parser.ParseFile(c.files, "", source, 0)
	if err != nil {
		return err
	}
	maps.Copy(imported, c.importsOf(file))
	files := []*ast.File{file}
	if fragment {
		c.addImports(file, imported)
		variables, err := parser.ParseFile(c.files, "given", given, 0)
		if err != nil {
			return err
		}
		files = append(files, variables)
	}

	var failures []error
	config := types.Config{Importer: c.importer, Error: func(err error) {
		// A fragment leaves it to the reader to use what it declares.
		if !fragment || !strings.Contains(err.Error(), "declared and not used") {
			failures = append(failures, err)
		}
	}}
	_, _ = config.Check("block", c.files, files, nil) // config.Error gets every error
	return errors.Join(failures...)
}

// importsOf returns the path of each package that a file imports, by its name there.
func (c *compiler) importsOf(file *ast.File) map[string]string {
	paths := map[string]string{}
	for _, spec := range file.Imports {
		pkg, err := c.importer.Import(strings.Trim(spec.Path.Value, "\"`"))
		switch {
		case err != nil: // the type checker reports it
		case spec.Name != nil:
			paths[spec.Name.Name] = pkg.Path()
		default:
			paths[pkg.Name()] = pkg.Path()
		}
	}
	return paths
}

// addImports imports the packages that a fragment uses without importing them, if an
// earlier block did, or if they are in the standard library.
func (c *compiler) addImports(file *ast.File, imported map[string]string) {
	has := c.importsOf(file)
	added := &ast.GenDecl{Tok: token.IMPORT}
	for _, name := range file.Unresolved {
		if pkg := cmp.Or(imported[name.Name], c.standard[name.Name]); pkg != "" && has[name.Name] == "" {
			has[name.Name] = pkg
			added.Specs = append(added.Specs, &ast.ImportSpec{
				Name: &ast.Ident{NamePos: name.Pos(), Name: name.Name},
				Path: &ast.BasicLit{ValuePos: name.Pos(), Kind: token.STRING, Value: strconv.Quote(pkg)},
			})
		}
	}
	file.Decls = append([]ast.Decl{added}, file.Decls...)
}
