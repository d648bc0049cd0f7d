package static

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"strings"
	"syscall"
	"time"
)

// outcome is what a path leads to.
type outcome uint8

const (
	nothing    outcome = iota
	noIndex            // a directory with no index file
	aFile              // a file, or a directory's index file
	lacksSlash         // a directory with an index file, asked for without its slash
	broken             // the system failed to say
)

func (o outcome) answered() bool { return o >= aFile }

// A resource is what one path led to at one moment. It is immutable.
type resource struct {
	outcome      outcome
	contentType  string
	cacheControl string
	variants     []variant // the file itself, and then its compressed siblings
}

// A variant is one of the files that can answer for a resource.
type variant struct {
	name   string // below the root
	coding string // empty for the file itself
	version
	content []byte      // nil unless it is held in memory
	open    *descriptor // nil unless it is kept open, which is for freshFor
}

// siblings are the compressed forms of a file, the better one first.
var siblings = [...]struct{ suffix, coding string }{{".br", "br"}, {".gz", "gzip"}}

// siblingSlack allows for a copy that wrote the sibling just before its file.
const siblingSlack = 2 * time.Second

// resolve looks at the disk. If room allows, small files are read into memory and large ones kept open.
func (s *site) resolve(target string, room *generation) *resource {
	root, err := os.OpenRoot(s.Root)
	if err != nil {
		s.log.Warn("cannot open the root", "error", err)
		return &resource{outcome: outcomeOf(err)}
	}
	defer root.Close()

	name, wantsDirectory := path.Clean("."+target), strings.HasSuffix(target, "/")
	f, err := openFile(root, name)
	isDirectory := errors.Is(err, errDirectory)
	if isDirectory {
		if f, err = s.openIndex(root, name); isAbsent(err) {
			return &resource{outcome: noIndex}
		}
	}
	if err != nil {
		return s.failure(target, err)
	}
	defer f.Close()
	switch {
	case isDirectory && !wantsDirectory:
		return &resource{outcome: lacksSlash}
	case wantsDirectory && !isDirectory:
		return &resource{outcome: nothing}
	}

	plain, err := s.newVariant(f, "", room)
	if err != nil {
		return s.failure(target, err)
	}
	r := &resource{outcome: aFile, contentType: contentTypeOf(f), cacheControl: s.CacheControl, variants: []variant{plain}}
	if "/"+f.name == string(s.fallbackPath) {
		r.cacheControl = s.fallbackCacheControl
	}
	r.variants = append(r.variants, s.siblingsOf(root, f, room)...)
	return r
}

func (s *site) openIndex(root *os.Root, directory string) (file, error) {
	for _, index := range s.IndexFiles {
		if f, err := openFile(root, path.Join(directory, index)); !isAbsent(err) {
			return f, err
		}
	}
	return file{}, fs.ErrNotExist
}

// siblingsOf leaves out a sibling that is older than its file, and so was made from an earlier one.
func (s *site) siblingsOf(root *os.Root, plain file, room *generation) (variants []variant) {
	for _, sibling := range siblings {
		f, err := openFile(root, plain.name+sibling.suffix)
		if err != nil {
			continue // the file itself will do
		}
		if time.Duration(plain.modified-f.modified) <= siblingSlack {
			if v, err := s.newVariant(f, sibling.coding, room); err == nil {
				variants = append(variants, v)
			}
		}
		f.Close()
	}
	return variants
}

func (s *site) newVariant(f file, coding string, room *generation) (v variant, err error) {
	v = variant{name: f.name, coding: coding}
	if f.size <= maxHeldFile && room.reserve(f.size) {
		content := make([]byte, f.size)
		if _, err := f.ReadAt(content, 0); err == nil { // or it is being rewritten
			v.content = content
		}
	}
	if f.size >= minKeptOpen && room.reserveDescriptor() && f.join() {
		v.open = f.descriptor
		time.AfterFunc(freshFor, func() { f.Close() })
	}
	v.version, err = s.digests.versionOf(f, v.content)
	return v, err
}

// failure logs an error unless it only says that a client asked for what is not there.
func (s *site) failure(target string, err error) *resource {
	if !isAbsent(err) {
		s.log.Warn("cannot serve a file", "path", target, "error", err)
	}
	return &resource{outcome: outcomeOf(err)}
}

// outcomeOf keeps a passing fault, such as a lack of descriptors, from becoming a
// 404 that a cache would keep. A file that is forbidden, or behind a link that
// loops or leaves the root, is not there.
func outcomeOf(err error) outcome {
	errno, fromSystem := errors.AsType[syscall.Errno](err)
	if !fromSystem || isAbsent(err) || errors.Is(err, fs.ErrPermission) || errno == syscall.ELOOP {
		return nothing
	}
	return broken
}

func isAbsent(err error) bool {
	for _, absence := range [...]error{fs.ErrNotExist, errDirectory, syscall.ENOTDIR, syscall.ENAMETOOLONG, syscall.EINVAL, syscall.ENXIO} {
		if errors.Is(err, absence) {
			return true
		}
	}
	return false
}

var errDirectory = errors.New("is a directory")

// file is an open regular file.
type file struct {
	*descriptor
	name string // below the root
	identity
}

func openFile(root *os.Root, name string) (file, error) {
	f, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0) // or a named pipe would wait for a writer
	if err != nil {
		return file{}, err
	}
	info, err := f.Stat()
	switch {
	case err != nil:
	case info.IsDir():
		err = errDirectory
	case !info.Mode().IsRegular():
		err = fs.ErrNotExist
	default:
		return file{newDescriptor(f), name, identify(info)}, nil
	}
	f.Close()
	return file{}, err
}
