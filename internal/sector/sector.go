// Package sector cuts long calls so that a crash between two pieces tears no sector.
package sector

// Size is what a power cut leaves whole.
const Size = 512

// Piece is how many of n bytes at off the next call should take, at most limit.
func Piece(off, n, limit int64) int64 {
	if n > limit && limit >= Size {
		limit -= (off + limit) % Size
	}
	return min(n, limit)
}
