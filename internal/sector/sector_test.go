package sector

import "testing"

func TestPiecesMeetAtSectors(t *testing.T) {
	for _, c := range []struct{ off, n, limit, want int64 }{
		{0, 8192, 4096, 4096},
		{100, 8192, 4096, 3996},
		{100, 4096, 4096, 4096}, // the last piece is not cut
		{512, 8192, 1000, 512},
		{511, 8192, 512, 1},
		{100, 8192, 100, 100}, // no cut could spare a sector
	} {
		if got := Piece(c.off, c.n, c.limit); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}
