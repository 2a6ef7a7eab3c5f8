package disk_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/vlsd-storage/vlsd/disk"
)

// A partition is a layer that shows one range of the disk beneath it. Embedding
// passes on Flush and Close, which need no change.
type partition struct {
	disk.Disk
	start, size int64
}

func (p partition) Size() int64 { return p.size }

// forward checks a call, moves it to the addresses beneath, and moves the range of
// its error back.
func (p partition) forward(ctx context.Context, off, n int64, call func(off int64) error) error {
	if err := disk.Check(ctx, off, n, p.size); err != nil {
		return err
	}
	err := call(p.start + off)
	if e, ok := errors.AsType[*disk.Error](err); ok {
		return &disk.Error{Class: e.Class, Off: e.Off - p.start, Len: e.Len, Cause: e.Cause}
	}
	return err
}

func (p partition) Read(ctx context.Context, b []byte, off int64) error {
	return p.forward(ctx, off, int64(len(b)), func(off int64) error { return p.Disk.Read(ctx, b, off) })
}

func (p partition) Write(ctx context.Context, b []byte, off int64) error {
	return p.forward(ctx, off, int64(len(b)), func(off int64) error { return p.Disk.Write(ctx, b, off) })
}

func (p partition) Zero(ctx context.Context, off, n int64, flags disk.ZeroFlags) error {
	return p.forward(ctx, off, n, func(off int64) error { return p.Disk.Zero(ctx, off, n, flags) })
}

func (p partition) Extents(ctx context.Context, off, n int64) (list []disk.Extent, err error) {
	err = p.forward(ctx, off, n, func(off int64) error {
		list, err = p.Disk.Extents(ctx, off, n)
		return err
	})
	return list, err
}

// A layer is any Disk that wraps another. Check yours with disktest.Run and
// disktest.Crash.
func Example_layer() {
	ctx, whole := context.Background(), disk.NewMemory(1<<30)
	var d disk.Disk = partition{whole, 1 << 20, 4 << 20}
	defer d.Close()

	got := make([]byte, 5)
	err := errors.Join(d.Write(ctx, []byte("hello"), 0), whole.Read(ctx, got, 1<<20))
	fmt.Println(string(got), err)
	fmt.Println(d.Read(ctx, got, d.Size()))
	// Output:
	// hello <nil>
	// out of range at offset 4194304, length 5
}
