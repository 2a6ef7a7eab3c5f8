package nbd

import (
	"io"
	"testing"
	"testing/iotest"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
)

func TestBackendRoundTripConforms(t *testing.T) {
	disktest.Run(t, func(t *testing.T) disk.Disk {
		d, err := FromBackend(ToBackend(disk.NewMemory(2 << 20)))
		must(t, err)
		return d
	})
}

func TestBackendIsAReaderAt(t *testing.T) {
	b := ToBackend(disk.NewMemory(5))
	_, err := b.WriteAt([]byte("hello"), 0)
	must(t, err)
	must(t, iotest.TestReader(io.NewSectionReader(b, 0, 5), []byte("hello")))
	n, err := b.ReadAt(make([]byte, 4), 3)
	if wantErr(t, err, io.EOF); n != 2 {
		t.Fatalf("read %d bytes", n)
	}
	_, err = b.ReadAt(make([]byte, 1), -1)
	wantErr(t, err, disk.ErrOutOfRange)
	_, err = b.WriteAt([]byte("ab"), 4)
	wantErr(t, err, disk.ErrOutOfRange)
}

func TestBackendFlushStaysFailed(t *testing.T) {
	beneath := disktest.NewPower().NewDisk(4096)
	d, err := FromBackend(ToBackend(beneath))
	must(t, err)
	beneath.FailFlush()
	if first, second := d.Flush(t.Context()), d.Flush(t.Context()); first == nil || second == nil || d.Close() == nil {
		t.Fatal("a failed flush was retried into success")
	}
}
