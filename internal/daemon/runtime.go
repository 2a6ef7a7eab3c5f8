package daemon

import (
	"os"
	"runtime"
	"runtime/debug"
)

// tuneRuntime suits Go's defaults to a block server, unless the admin has set them.
func tuneRuntime() {
	// The heap is mostly I/O buffers, which cost nothing to scan, and serving makes next to no garbage.
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(25)
	}
	// A goroutine in fdatasync keeps its processor for a while. With only two, an
	// array's third member starts its sync when the others have finished theirs.
	const fewest = 4
	if os.Getenv("GOMAXPROCS") == "" && runtime.GOMAXPROCS(0) < fewest {
		runtime.GOMAXPROCS(fewest)
	}
}
