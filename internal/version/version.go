// Package version tells which release of vlsd a program was built from.
package version

import (
	"runtime/debug"
	"strings"
)

// stamp is set by the Makefile, through the linker.
var stamp string

// String returns the version that make stamped, or else the one that the go
// command recorded, or else "devel".
func String() string {
	if stamp != "" {
		return stamp
	}
	if info, ok := debug.ReadBuildInfo(); ok {
		if v, ok := strings.CutPrefix(info.Main.Version, "v"); ok {
			return v
		}
	}
	return "devel"
}
