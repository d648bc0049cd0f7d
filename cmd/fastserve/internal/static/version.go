package static

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/valyala/fasthttp"
)

const (
	// maxDigested is the largest file that is read for its ETag. That takes a few milliseconds.
	maxDigested = 4 << 20
	// maxDigests bounds each of the two tables of digests, to about 4 MiB.
	maxDigests = 1 << 15
	// settleTime is the coarsest tick of a file system's clock. A file that changed
	// more recently could change again and keep its identity.
	settleTime = 2 * time.Second
)

// identity differs whenever a file's content does. Times are in Unix nanoseconds.
type identity struct {
	device, inode uint64
	links         uint64 // 0 once it has been removed or replaced
	size          int64
	modified      int64
	changed       int64 // when it was put in place, which no tool can set; 0 if unknown
}

// A version is one content of a file, with its validators (RFC 9110, section 8.8).
type version struct {
	identity
	etag         string
	date         time.Time // in whole seconds
	lastModified string    // date, as it is sent
}

// digests remembers ETags, so that a file is read for one only once. When the
// newer table is full it replaces the older.
type digests struct {
	mu           sync.Mutex
	newer, older map[identity]string // under mu
}

// versionOf describes f, whose content may have been read already.
//
// Neither validator relies on the time of modification alone, since reproducible
// builds give every release the same one.
func (d *digests) versionOf(f file, content []byte) (version, error) {
	now := time.Now()
	date := time.Unix(0, f.changed)
	if modified := time.Unix(0, f.modified); modified.After(date) && modified.Before(now) {
		date = modified
	}
	etag, known := d.recall(f.identity)
	if !known {
		var err error
		if etag, err = etagOf(f, content); err != nil {
			return version{}, err
		}
		if f.changed != 0 && now.Sub(time.Unix(0, f.changed)) > settleTime {
			d.remember(f.identity, etag)
		}
	}
	return version{f.identity, etag, date.Truncate(time.Second), string(fasthttp.AppendHTTPDate(nil, date))}, nil
}

// etagOf goes by content where that is cheap, so that replicas agree, and a
// deploy that leaves a file as it was does not make clients fetch it again.
func etagOf(f file, content []byte) (string, error) {
	digest := sha256.New()
	switch {
	case content != nil:
		digest.Write(content)
	case f.size > maxDigested:
		fmt.Fprint(digest, f.inode, f.size, f.modified, f.changed)
	default:
		if _, err := io.Copy(digest, io.NewSectionReader(f, 0, f.size)); err != nil {
			return "", err
		}
	}
	return `"` + base64.RawURLEncoding.EncodeToString(digest.Sum(nil)[:15]) + `"`, nil
}

func (d *digests) recall(id identity) (etag string, known bool) {
	d.mu.Lock()
	etag, known = d.newer[id]
	old, wasKnown := d.older[id]
	d.mu.Unlock()
	if !known && wasKnown {
		d.remember(id, old)
		return old, true
	}
	return etag, known
}

func (d *digests) remember(id identity, etag string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.newer == nil || len(d.newer) >= maxDigests {
		d.older, d.newer = d.newer, map[identity]string{}
	}
	d.newer[id] = etag
}
