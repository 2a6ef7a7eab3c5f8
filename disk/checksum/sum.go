package checksum

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"hash/crc32"

	"github.com/vlsd-storage/vlsd/internal/blank"
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	le         = binary.LittleEndian
)

// A summer computes entries. A block's entry is its sum, or the blank mark if it
// holds nothing. Neither is ever all zeros, so a wiped entry passes for neither.
type summer struct {
	size int // of an entry
	id   [16]byte
	salt uint32
}

func newSummer(h *header) summer {
	s := summer{size: crc32.Size, id: h.ID, salt: crc32.Checksum(h.ID[:], castagnoli)}
	if h.Algorithm == codeSHA256 {
		s.size = sha256.Size
	}
	return s
}

// at returns entry i of a list.
func (s *summer) at(entries []byte, i int) []byte { return entries[i*s.size : (i+1)*s.size] }

// seed differs between layers, and between any two numbers less than 2^32.
func (s *summer) seed(number int64) uint32 {
	return s.salt ^ uint32(number) ^ uint32(number>>32)*0x9e3779b1
}

// crc is the checksum of a structure that belongs at the place called number.
func (s *summer) crc(number int64, p []byte) uint32 {
	return crc32.Update(s.seed(number), castagnoli, p)
}

// blankWord ends in the bits 01, so neither it nor its complement is 0.
func (s *summer) blankWord(number int64) uint32 { return s.seed(number)*0x85ebca6b&^3 | 1 }

func (s *summer) sum(entry []byte, number int64, data []byte) {
	if s.size == sha256.Size {
		var prefix [24]byte
		le.PutUint64(prefix[copy(prefix[:], s.id[:]):], uint64(number))
		h := sha256.New()
		h.Write(prefix[:])
		h.Write(data)
		h.Sum(entry[:0])
		return
	}
	crc, mark := s.crc(number, data), s.blankWord(number)
	if crc == 0 || crc == mark {
		crc = mark ^ 0x5a5a5a5a
	}
	le.PutUint32(entry, crc)
}

func (s *summer) matches(entry []byte, number int64, data []byte) bool {
	var sum [sha256.Size]byte
	s.sum(sum[:s.size], number, data)
	return bytes.Equal(entry, sum[:s.size])
}

func repeat(entry []byte, word uint32) {
	for i := 0; i < len(entry); i += 4 {
		le.PutUint32(entry[i:], word)
	}
}

func (s *summer) blank(entry []byte, number int64) { repeat(entry, s.blankWord(number)) }

// poison makes an entry that says that its block's sum has been lost.
func (s *summer) poison(entry []byte, number int64) { repeat(entry, ^s.blankWord(number)) }

func (s *summer) isBlank(entry []byte, number int64) bool {
	word := s.blankWord(number)
	for i := 0; i < len(entry); i += 4 {
		if le.Uint32(entry[i:]) != word {
			return false
		}
	}
	return true
}

// fillBlanks turns the all-zero entries of a list into blank marks, and counts them.
func (s *summer) fillBlanks(entries []byte, first int64) (filled int) {
	for i := range len(entries) / s.size {
		if entry := s.at(entries, i); le.Uint32(entry) == 0 && blank.Bytes(entry[4:]) {
			s.blank(entry, first+int64(i))
			filled++
		}
	}
	return filled
}
