package process

import "runtime/debug"

const module = "github.com/shortstop-dns/shortstop"

// release is for builds outside a checkout to set, with the linker's -X flag.
var release string

// Version returns the version that the build recorded, or "devel".
func Version() string {
	if release != "" {
		return release
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range append(info.Deps, &info.Main) {
			if m.Path == module && m.Version != "" && m.Version != "(devel)" {
				return m.Version
			}
		}
	}
	return "devel"
}
