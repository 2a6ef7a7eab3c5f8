// Command vlsd serves block storage over NBD.
package main

import (
	"os"

	"github.com/vlsd-storage/vlsd/internal/daemon"
)

func main() { os.Exit(daemon.Main(os.Args[1:])) }
