// Package nbd speaks the Network Block Device protocol. A Server exports any
// disk.Disk, and a Client is a disk.Disk on another machine. Package kernel,
// beneath this one, gives an export to Linux as /dev/nbdX.
package nbd

import (
	"encoding/binary"
	"time"
)

var be = binary.BigEndian

var epoch = time.Now()

// clock is monotonic, never zero, and cheaper than time.Now.
func clock() time.Duration { return time.Since(epoch) + 1 }
