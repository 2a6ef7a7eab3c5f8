package cluster

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
)

// Everything that this package stores is JSON inside an envelope; see docs/formats/state.md.
const (
	magicIdentity = "VLSDNODE"
	magicCommand  = "VLSDCMND"
	magicState    = "VLSDSTAT"

	formatVersion = 1
	envelopeSize  = 24
)

var (
	errDamaged = errors.New("damaged")
	errTooNew  = errors.New("written by a newer vlsd")

	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func envelopeSum(b []byte) uint32 {
	return crc32.Update(crc32.Checksum(b[:20], castagnoli), castagnoli, b[envelopeSize:])
}

func seal[T any](magic string, v T) ([]byte, error) {
	body, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	b := make([]byte, envelopeSize, envelopeSize+len(body))
	copy(b, magic)
	binary.LittleEndian.PutUint32(b[8:], formatVersion)
	b = append(b, body...)
	binary.LittleEndian.PutUint32(b[20:], envelopeSum(b))
	return b, nil
}

func unseal[T any](magic string, b []byte) (*T, error) {
	switch {
	case len(b) < envelopeSize || string(b[:8]) != magic:
		return nil, fmt.Errorf("%w: it does not start with %s", errDamaged, magic)
	case binary.LittleEndian.Uint32(b[20:]) != envelopeSum(b):
		return nil, fmt.Errorf("%w: wrong checksum", errDamaged)
	case binary.LittleEndian.Uint32(b[8:]) != formatVersion, binary.LittleEndian.Uint32(b[16:]) != 0:
		return nil, errTooNew
	}
	v := new(T)
	if err := json.Unmarshal(b[envelopeSize:], v); err != nil {
		return nil, fmt.Errorf("%w: %v", errDamaged, err)
	}
	return v, nil
}
