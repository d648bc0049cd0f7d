package main

import "runtime/debug"

// release is set by scripts/release, through the linker.
var release string

// version names the build: by its release, or as the go command stamped it.
func version() string {
	name := release
	if info, ok := debug.ReadBuildInfo(); ok && name == "" {
		name = info.Main.Version
	}
	return name
}
