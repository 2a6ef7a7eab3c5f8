package layout

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/vlsd-storage/vlsd/internal/testenv"
)

// subsets calls f with every set of k numbers below n.
func subsets(n, k int, f func(Set)) {
	var walk func(from, left int, s Set)
	walk = func(from, left int, s Set) {
		if left == 0 {
			f(s)
			return
		}
		for i := from; i <= n-left; i++ {
			walk(i+1, left-1, s|One(i))
		}
	}
	walk(0, k, 0)
}

func TestDRNetRecoverablePatterns(t *testing.T) {
	most := 4
	if testenv.IsLong() {
		most = 10
	}
	for r, counts := range map[Rotation][]int{
		Fixed:      {25, 300, 2280, 12070, 45870, 124400, 232500, 274545, 158625, 0},
		MoveNodes:  {25, 300, 2200, 10250, 28880, 44400, 31100, 5525, 0, 0},
		MoveGroups: {25, 300, 2200, 9950, 24080, 23050, 5050, 0, 0, 0},
	} {
		l := DRNet(r)
		l.Tolerance = 0 // so that the counts for 1 and 2 are computed too
		for i, want := range counts[:most] {
			got := 0
			subsets(DRNetMembers, i+1, func(lost Set) {
				if l.Survives(lost) {
					got++
				}
			})
			if got != want {
				t.Errorf("rotation %d, %d lost: %d patterns recover, want %d", r, i+1, got, want)
			}
		}
	}
}

func TestDRNetPaperExample(t *testing.T) {
	l := DRNet(Fixed)
	lost := One(5*3+1) | One(5*2+2) | One(5*3+3) | One(5*1+3)
	if !l.Survives(lost) || !l.Critical(lost).Has(5*0+2) || l.Redundancy(lost) != 0 {
		t.Errorf("survives %v, critical %b, redundancy %d", l.Survives(lost), l.Critical(lost), l.Redundancy(lost))
	}
	if got := l.Redundancy(One(0)); got != 1 {
		t.Errorf("redundancy with one lost = %d, want 1", got)
	}
}

// The matrix is part of the format. The bytes were worked out by shift and XOR.
func TestParityGoldenBytes(t *testing.T) {
	code := Striped(6, 2, true).Code(0)
	cells := [][]byte{{1, 0x80, 0xff}, {2, 0x80, 0}, {3, 0x80, 0}, {4, 0x80, 0xff}}
	for p, want := range map[int]string{4: "040000", 5: "29d354"} {
		out := make([]byte, 3)
		code.Encode(cells, p, out)
		if got := hex.EncodeToString(out); got != want {
			t.Errorf("cell %d = %s, want %s", p, got, want)
		}
	}
}

func layouts() map[string]*Layout {
	return map[string]*Layout{
		"raid0": Striped(3, 0, false), "raid4": Striped(4, 1, false), "raid5": Striped(5, 1, true),
		"raid6": Striped(6, 2, true), "raid6 of 64": Striped(64, 2, false), "mirror": Mirror(4), "vote": Voted(5),
		"fixed": DRNet(Fixed), "mpg": DRNet(MoveGroups), "mpn": DRNet(MoveNodes),
		"jbod": Concat(2, []Segment{{0, 7}, {1, 30}, {0, 100}}),
	}
}

func TestPlacesAreDistinctAndDense(t *testing.T) {
	for name, l := range layouts() {
		seen, used := map[Place]bool{}, make([]int64, l.Slots)
		for stripe := range int64(70) {
			for cell := range l.Cells {
				p := l.Place(stripe, cell)
				used[p.Slot]++
				if seen[p] || p.Chunk >= l.Chunks(p.Slot, stripe+1) || !l.On(stripe, One(p.Slot)).Has(cell) {
					t.Fatalf("%s: stripe %d cell %d is misplaced at %v", name, stripe, cell, p)
				}
				if s, c := l.Locate(p); s != stripe || c != cell {
					t.Fatalf("%s: %v is located at stripe %d cell %d, want %d and %d", name, p, s, c, stripe, cell)
				}
				seen[p] = true
			}
			for slot, n := range used {
				if got := l.Chunks(slot, stripe+1); got != n {
					t.Fatalf("%s: Chunks(%d, %d) = %d, want %d", name, slot, stripe+1, got, n)
				}
			}
		}
	}
}

func TestEveryToleratedLossDecodes(t *testing.T) {
	rng := rand.New(rand.NewPCG(testenv.Seed(t), 0))
	for name, l := range layouts() {
		for stripe := range l.Period() {
			code := l.Code(stripe)
			want := make([][]byte, l.Cells)
			for c := range want {
				want[c] = fmt.Appendf(nil, "%016x", rng.Uint64())
				if code.Parity.Has(c) {
					code.Encode(want, c, want[c])
				}
			}
			subsets(l.Slots, l.Tolerance, func(lost Set) {
				missing := l.On(stripe, lost)
				plan := code.Plan(missing, missing, rng.IntN(2) == 0)
				got := make([][]byte, l.Cells)
				for c := range plan.Reads.All {
					got[c] = want[c]
				}
				for c := range plan.Computes.All {
					got[c] = make([]byte, 16)
				}
				plan.Run(got)
				for c := range missing.All {
					if plan.Reads&missing != 0 || !bytes.Equal(got[c], want[c]) {
						t.Fatalf("%s: stripe %d without %b: cell %d is wrong", name, stripe, lost, c)
					}
				}
			})
		}
	}
}
