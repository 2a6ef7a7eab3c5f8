package raid

import (
	"slices"
	"testing"
)

func TestGeometry(t *testing.T) {
	for _, k := range []kind{
		{Geometry{Level: "raid7"}, 5}, {Geometry{Level: RAID6}, 3}, {Geometry{Level: Vote}, 4}, {Geometry{Level: DRNet}, 26},
		{Geometry{Level: JBOD}, 65}, {Geometry{Level: RAID5, Chunk: 5000}, 3}, {Geometry{Level: RAID5, Placement: MPG}, 3},
	} {
		if k.Check(k.members) == nil {
			t.Errorf("%v is accepted", k)
		}
	}
	if !raid6.Survives(6, []int{1, 5}) || raid6.Survives(6, []int{0, 1, 5}) || voted.Survives(3, []int{0, 1}) {
		t.Error("Survives is wrong")
	}
	for _, chunk := range []int64{block, defaultChunk, maxChunk} {
		for _, size := range []int64{16 << 20, 30e12, 1<<63 - 1} {
			for _, k := range kinds {
				s, err := planSpace(Geometry{k.Level, chunk, k.Placement}, slices.Repeat([]int64{size}, k.members), false)
				if err == nil {
					_, err = loadSpace(s.Shape)
				}
				if err != nil && (chunk < maxChunk || k.Level != DRNet) {
					t.Fatalf("%v with chunk %d on %d bytes: %v", k, chunk, size, err)
				}
				for slot := range k.members {
					if err == nil && s.needs(slot) > size {
						t.Fatalf("%v with chunk %d needs %d of %d bytes", k, chunk, s.needs(slot), size)
					}
				}
			}
		}
	}
}
