package bufpool

import "testing"

func TestClassesAreDistinctAndTight(t *testing.T) {
	sizes := map[int]int{}
	for n := 0; n <= maxPooled; n += Align / 2 {
		index, size := class(n)
		if size < n || size > n+n/4+Align || index >= classes {
			t.Fatalf("class(%d) = %d, %d", n, index, size)
		}
		if old, ok := sizes[index]; ok && old != size {
			t.Fatalf("class %d has sizes %d and %d", index, old, size)
		}
		sizes[index] = size
	}
}

func TestGetIsAligned(t *testing.T) {
	for _, n := range []int{0, 1, 4096, 4097, 20 << 10, 1<<20 + 1, maxPooled + 1} {
		for range 2 {
			b := Get(n)
			if len(b) != n || !Aligned(b) {
				t.Fatalf("Get(%d): length %d, aligned %v", n, len(b), Aligned(b))
			}
			Put(b[:n/2])
		}
	}
	Put(nil)
}

func TestNoAllocation(t *testing.T) {
	if n := testing.AllocsPerRun(100, func() { Put(Get(70000)) }); n != 0 {
		t.Fatalf("%v allocations", n)
	}
}
