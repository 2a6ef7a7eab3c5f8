package blank

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
)

func TestCheck(t *testing.T) {
	for _, size := range []int64{1, 1 << 20, edge + 1, 1 << 40} {
		if err := Check(t.Context(), disk.NewMemory(size)); err != nil {
			t.Errorf("empty disk of %d bytes: %v", size, err)
		}
		for _, off := range []int64{0, size / 2, size - 1} {
			d := disk.NewMemory(size)
			if err := d.Write(t.Context(), []byte{1}, off); err != nil {
				t.Fatal(err)
			}
			err := Check(t.Context(), d)
			if !errors.Is(err, disk.ErrForeign) || !strings.HasSuffix(err.Error(), fmt.Sprint(" ", off)) {
				t.Errorf("one byte at %d of %d: %v", off, size, err)
			}
		}
	}
}
