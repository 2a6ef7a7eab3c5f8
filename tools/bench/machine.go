package main

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"strings"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"
)

// machine names the hardware and the versions behind the figures.
func machine(b *bench) string {
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo")
	_, model, _ := strings.Cut(string(cpuinfo), "model name\t: ")
	model, _, _ = strings.Cut(model, "\n")
	meminfo, _ := os.ReadFile("/proc/meminfo")
	var host unix.Utsname
	_ = unix.Uname(&host)

	parts := []string{
		fmt.Sprintf("%d cores, %s %s", runtime.NumCPU(), runtime.GOARCH, model),
		humanize.IBytes(uint64(numberAfter(string(meminfo), "MemTotal:")) << 10),
		"Linux " + unix.ByteSliceToString(host.Release[:]),
	}
	for _, program := range []string{b.vlsd, "fio", "nbdkit", "qemu-nbd"} {
		if out, err := output(context.Background(), program, "--version"); err == nil {
			line, _, _ := strings.Cut(string(out), "\n")
			parts = append(parts, line)
		}
	}
	return strings.Join(parts, "; ") + "."
}

// ticks is the machine's time so far, by kind, as in /proc/stat. The last is stolen time.
type ticks [8]int64

func readTicks() (t ticks) {
	text, _ := os.ReadFile("/proc/stat")
	_, _ = fmt.Sscanf(string(text), "cpu %d %d %d %d %d %d %d %d", &t[0], &t[1], &t[2], &t[3], &t[4], &t[5], &t[6], &t[7])
	return t
}

func (t ticks) stolenSince() float64 {
	now := readTicks()
	var all int64
	for i := range t {
		all += now[i] - t[i]
	}
	return float64(now[7]-t[7]) / float64(max(all, 1))
}
