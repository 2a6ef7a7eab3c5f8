package checksum

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
)

func TestCallsBeneath(t *testing.T) {
	for _, unlogged := range []bool{false, true} {
		ctx, p := t.Context(), fill(1, 16*blockSize)
		raw := disktest.NewPower().NewDisk(1 << 30)
		d := create(t, raw, Options{Unlogged: unlogged})
		must(t, d.Write(ctx, p, 0))
		before := raw.Counts()
		must(t, errors.Join(d.Write(ctx, p, 0), d.Read(ctx, p, 0)))
		if c := raw.Counts(); c.Reads-before.Reads != 1 || c.Writes-before.Writes != 2 || c.Flushes != before.Flushes {
			t.Errorf("unlogged %v: a write and a read took %+v to %+v", unlogged, before, c)
		}
	}
}

func TestHugeAndTinyLayersAreCheap(t *testing.T) {
	ctx, raw := t.Context(), disktest.NewPower().NewDisk(8<<40)
	d := create(t, raw, Options{Unlogged: true})
	must(t, d.Zero(ctx, 0, d.Size(), 0))
	must(t, d.Write(ctx, fill(1, blockSize), 1<<40))
	list, err := d.Extents(ctx, 0, d.Size())
	if want := []disk.Extent{{Length: 1 << 40, Hole: true}, {Length: blockSize}, {Length: d.Size() - 1<<40 - blockSize, Hole: true}}; !slices.Equal(list, want) {
		t.Errorf("extents %v, %v", list, err)
	}
	if c := raw.Counts(); c.BytesWritten > 2*mib || c.BytesRead > 4*mib {
		t.Errorf("it cost %+v", c)
	}
	if d := create(t, disk.NewMemory(4*mib), Options{Unlogged: true}); d.Size() != 4*mib-24<<10 {
		t.Errorf("4 MiB gave %d bytes", d.Size())
	}
}

func TestCacheIsBounded(t *testing.T) {
	defer sharedInUse.Add(-sharedPages)
	d, p := create(t, disk.NewMemory(8<<40), Options{Unlogged: true}), fill(1, blockSize)
	sharedInUse.Add(sharedPages) // as if other layers had taken it all
	m := disktest.NewModel(d.Size())
	for page := range int64(4 * ownPages) {
		must(t, m.Write(t.Context(), d, p, page*4*mib))
	}
	if must(t, m.Verify(t.Context(), d)); d.cache.held.Load() != ownPages {
		t.Fatalf("%d pages are cached", d.cache.held.Load())
	}
}

func TestUnloggedDoesNotAllocate(t *testing.T) {
	for _, algorithm := range []Algorithm{CRC32C, SHA256} {
		ctx, p := t.Context(), fill(1, 2*blockSize)
		d := create(t, disk.NewMemory(mib), Options{Unlogged: true, Algorithm: algorithm})
		// The race detector makes pools drop a share of what they are given.
		for _, call := range []func() error{
			func() error { return d.Write(ctx, p, 0) }, func() error { return d.Read(ctx, p, 0) }, func() error { return d.Flush(ctx) },
		} {
			if n := testing.AllocsPerRun(100, func() { must(t, call()) }); n != 0 {
				t.Errorf("%s: %v allocations", algorithm, n)
			}
		}
	}
}

// BenchmarkFile sets each mode beside the bare file beneath it.
func BenchmarkFile(b *testing.B) {
	const size = 256 * mib
	for _, mode := range []string{"bare", "unlogged", "logged"} {
		ctx := b.Context()
		var d disk.Disk
		d, err := disk.OpenFile(filepath.Join(b.TempDir(), mode), disk.FileOptions{Create: true, Size: size + 16*mib})
		if must(b, err); mode != "bare" {
			d = create(b, d, Options{Unlogged: mode == "unlogged"})
		}
		for off := int64(0); off < size; off += mib {
			must(b, d.Write(ctx, fill(1, mib), off))
		}
		for _, n := range []int64{blockSize, mib} {
			p := fill(2, int(n))
			for _, op := range []string{"read", "write"} {
				call := d.Read
				if op == "write" {
					call = d.Write
				}
				b.Run(fmt.Sprintf("%s/%s/%d", mode, op, n), func(b *testing.B) {
					b.SetBytes(n)
					b.ReportAllocs()
					for b.Loop() {
						if err := call(ctx, p, rand.Int64N(size/n)*n); err != nil {
							b.Fatal(err)
						}
					}
				})
			}
		}
		must(b, d.Close())
	}
}
