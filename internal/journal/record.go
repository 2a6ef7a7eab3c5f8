package journal

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strconv"
)

// The format is in docs/formats/events.md.
const (
	eventMagic    = "VLSDEVT"
	positionMagic = "VLSDPOS"
	formatVersion = 1
	maxRecord     = 32 << 10
	sumLen        = len(" 01234567\n")
)

var (
	errDamaged = errors.New("damaged record")
	errTooNew  = errors.New("record needs a newer vlsd")
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// appendRecord adds v to dst as one line.
func appendRecord[T any](dst []byte, magic string, v T) ([]byte, error) {
	body, err := json.Marshal(v)
	if err != nil {
		return dst, err
	}
	return seal(dst, fmt.Appendf(nil, "%s %d 0 0 %s", magic, formatVersion, body)), nil
}

func seal(dst, text []byte) []byte {
	return fmt.Appendf(dst, "%s %08x\n", text, crc32.Checksum(text, castagnoli))
}

// parseRecord reads one line, with its newline.
func parseRecord[T any](line []byte, magic string) (v T, err error) {
	if len(line) < sumLen {
		return v, errDamaged
	}
	text := line[:len(line)-sumLen]
	fields := bytes.SplitN(text, []byte(" "), 5) // magic, version, compatible, incompatible, body
	if !bytes.Equal(seal(nil, text), line) || len(fields) != 5 || string(fields[0]) != magic {
		return v, errDamaged
	}
	if string(fields[1]) != strconv.Itoa(formatVersion) || string(fields[3]) != "0" {
		return v, errTooNew
	}
	if json.Unmarshal(fields[4], &v) != nil {
		return v, errDamaged
	}
	return v, nil
}

// scanLines calls f with each line of r, and with each piece of an overlong or unfinished one.
func scanLines(r io.Reader, f func(line []byte)) error {
	br := bufio.NewReaderSize(r, maxRecord)
	for {
		line, err := br.ReadSlice('\n')
		if len(line) > 0 {
			f(line)
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return err
		}
	}
}
