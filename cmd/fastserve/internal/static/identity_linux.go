package static

import (
	"io/fs"
	"syscall"
)

func identify(info fs.FileInfo) identity {
	id := identity{size: info.Size(), modified: info.ModTime().UnixNano()}
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		id.device, id.inode, id.changed = uint64(stat.Dev), stat.Ino, stat.Ctim.Nano() //nolint:unconvert // Dev is narrower on MIPS
		id.links = uint64(stat.Nlink)                                                  //nolint:unconvert // and Nlink on most
	}
	return id
}
