package e2e

import (
	"encoding/json"
	"math/rand/v2"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

func TestNBDInfo(t *testing.T) {
	t.Parallel()
	nbdinfo := testenv.Tool(t, "nbdinfo")
	d := Start(t, raid6("16MiB", withSpare)+"  fixed: {type: memory, size: 1MiB, read_only: true}\n")
	var info struct{ Exports []map[string]json.RawMessage }
	must(t, json.Unmarshal([]byte(d.Run(nbdinfo, "--list", "--json", "nbd://"+d.NBD)), &info))
	exports := map[string]map[string]json.RawMessage{}
	for _, e := range info.Exports {
		exports[string(e["export-name"])] = e
	}
	for _, flag := range []string{"can_flush", "can_fua", "can_trim", "can_zero", "can_fast_zero", "can_cache", "can_multi_conn"} {
		if string(exports[`"tank"`][flag]) != "true" {
			t.Errorf("tank lacks %s", flag)
		}
	}
	if len(exports) != 2 || string(exports[`"fixed"`]["is_read_only"]) != "true" {
		t.Errorf("the exports are %s", info.Exports)
	}
}

func TestCopyInAndOutOfADegradedArray(t *testing.T) {
	t.Parallel()
	nbdcopy, qemuImg := testenv.Tool(t, "nbdcopy"), testenv.Tool(t, "qemu-img")
	d, rng := Start(t, raid6("16MiB")), rand.New(rand.NewPCG(testenv.Seed(t), 0))
	image := func(name string) {
		p := make([]byte, d.Volume("tank").Size)
		for range 6 {
			copy(p[rng.IntN(len(p)):], random(rng, rng.Int64N(4<<20)))
		}
		d.WriteFile(name, string(p))
	}
	image("a.raw")
	d.Run(nbdcopy, "--flush", "--connections=4", "--threads=4", "a.raw", d.URI("tank"))
	d.Run(qemuImg, "compare", "-f", "raw", "-F", "raw", "a.raw", d.URI("tank"))
	d.Ctl("fail", "tank", "d1")
	image("b.raw")
	d.Run(qemuImg, "convert", "-n", "-W", "-f", "raw", "-O", "raw", "b.raw", d.URI("tank"))
	d.Ctl("fail", "tank", "d4")
	d.Run(nbdcopy, d.URI("tank"), "out.raw")
	if d.read("out.raw") != d.read("b.raw") {
		t.Error("what came out is not what went in")
	}
}

func TestQemuIO(t *testing.T) {
	t.Parallel()
	args := []string{"-f", "raw", "-d", "unmap"}
	for _, c := range []string{
		"write -P 0x11 0 2M", "write -f -P 0x22 4095 70001", "discard 1M 512k", "write -z 1536k 4k", "flush",
		"read -P 0x11 0 4095", "read -P 0x22 4095 70001", "read -P 0x11 74096 1000", "read -P 0 1M 516k", "read -P 0 8M 1M",
	} {
		args = append(args, "-c", c)
	}
	qemuIO := testenv.Tool(t, "qemu-io")
	d := Start(t, raid6("16MiB"))
	d.Run(qemuIO, append(args, d.URI("tank"))...) // it fails if a pattern does not match
}

func TestBlockStatusAfterAnUnflushedWrite(t *testing.T) {
	t.Parallel()
	nbdsh := testenv.Tool(t, "nbdsh")
	d := Start(t, raid6("16MiB"))
	// nbdsh runs the first python3 on PATH, which must be the system's to find libnbd.
	d.Run("env", "PATH=/usr/bin:/bin", nbdsh, "--base-allocation", "-u", d.URI("tank"), "-c", `
def state(off):
    seen = []
    h.block_status(1, off, lambda context, offset, entries, err: seen.extend(entries))
    return seen[1]
for off in range(12345, h.get_size(), 3000017):
    assert state(off) == nbd.STATE_HOLE | nbd.STATE_ZERO, off
    h.pwrite(b"x", off)
    assert state(off) == 0, off
    assert h.pread(3, off - 1) == b"\0x\0"
h.trim(h.get_size(), 0)
assert state(12345) == nbd.STATE_HOLE | nbd.STATE_ZERO
`)
}

func TestFioVerifies(t *testing.T) {
	t.Parallel()
	fio := testenv.Tool(t, "fio")
	d := Start(t, raid6("16MiB"))
	job := []string{
		"--name=verify", "--ioengine=nbd", "--uri=" + d.URI("tank"), "--rw=randwrite", "--bsrange=512-128k", "--iodepth=16",
		"--numjobs=2", "--size=16M", "--offset_increment=16M", "--verify=crc32c", "--verify_fatal=1", "--randseed=1",
	}
	contains(t, d.Run(fio, job...), "err= 0", "READ:")
	d.Kill()
	d.remove("d2.img", "d3.img")
	d.Start()
	contains(t, d.Run(fio, append(job, "--verify_only")...), "err= 0", "READ:")
}
