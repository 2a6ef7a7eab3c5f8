package orf

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/internal/forest"
	"github.com/vlsd-storage/vlsd/health/internal/wire"
)

// The layout is in docs/formats/model.md.
const (
	magic      = "VLSD-ORF"
	version    = 1
	headerSize = 36
	maxBody    = 256 << 20
	maxModels  = 1024
	maxName    = 1024
)

// ErrVersion means that a model file or an encoded Drive is too new to read.
// It is not damaged, and should not be overwritten.
var ErrVersion = errors.New("needs a newer vlsd")

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type header struct {
	Magic                    [8]byte
	Version                  uint32
	Compatible, Incompatible uint32
	Stored, Unpacked         uint32
	BodySum, Sum             uint32
}

// Write writes the set as a model file.
func (s Set) Write(w io.Writer) error {
	body, err := wire.Encode(s.code)
	if err != nil {
		return fmt.Errorf("encoding the models: %w", err)
	}
	if len(body) > maxBody {
		return errors.New("the models take more than 256 MiB: train fewer drive models into one file")
	}
	var stored bytes.Buffer
	deflate, err := flate.NewWriter(&stored, flate.DefaultCompression)
	if err != nil {
		return err
	}
	if _, err := deflate.Write(body); err != nil {
		return err
	}
	if err := deflate.Close(); err != nil {
		return err
	}
	head, err := binary.Append(nil, binary.LittleEndian, header{
		Magic: [8]byte([]byte(magic)), Version: version, Stored: uint32(stored.Len()), Unpacked: uint32(len(body)),
		BodySum: crc32.Checksum(stored.Bytes(), castagnoli),
	})
	if err != nil {
		return err
	}
	binary.LittleEndian.PutUint32(head[headerSize-4:], crc32.Checksum(head[:headerSize-4], castagnoli))
	_, err = io.Copy(w, io.MultiReader(bytes.NewReader(head), &stored, bytes.NewReader(head)))
	return err
}

func parseHeader(b []byte) (h header, ok bool) {
	_, err := binary.Decode(b, binary.LittleEndian, &h)
	return h, err == nil && string(h.Magic[:]) == magic && h.Sum == crc32.Checksum(b[:headerSize-4], castagnoli)
}

// Read reads a model file. One that is too new gives ErrVersion.
func Read(r io.Reader) (Set, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxBody))
	if err != nil {
		return nil, err
	}
	h, ok := parseHeader(data)
	if !ok {
		h, ok = parseHeader(data[max(0, len(data)-headerSize):])
	}
	switch {
	case !ok:
		return nil, errors.New("not a vlsd model file, or both of its headers are damaged")
	case h.Version > version || h.Incompatible != 0:
		return nil, fmt.Errorf("the model file %w: it has version %d and features %#x", ErrVersion, h.Version, h.Incompatible)
	case h.Version != version:
		return nil, errors.New("the model file is damaged: it has no version")
	case h.Unpacked > maxBody || int64(h.Stored) > int64(len(data)-headerSize):
		return nil, errors.New("the model file is cut short, or larger than 256 MiB")
	}
	stored := data[headerSize:][:h.Stored]
	if crc32.Checksum(stored, castagnoli) != h.BodySum {
		return nil, errors.New("the model file is damaged: wrong checksum")
	}
	body, err := io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(stored)), int64(h.Unpacked)))
	var s Set
	if err == nil {
		err = wire.Decode(body, s.code)
	}
	if err != nil {
		return nil, fmt.Errorf("the model file is damaged: %w", err)
	}
	return s, nil
}

func (s *Set) code(c *wire.Codec) {
	wire.List(c, (*[]*Model)(s), maxModels, func(m **Model) {
		if c.Reading() {
			*m = new(Model)
		}
		(*m).code(c)
	})
	c.Check(len(*s) > 0, "no models")
}

func (m *Model) code(c *wire.Codec) {
	c.String(&m.name, maxName)
	m.cfg.code(c)
	if c.Reading() {
		fresh, err := newModel(m.name, m.cfg)
		if !c.Check(err == nil, "a setting is out of range") {
			return
		}
		fresh.name = m.name
		*m = *fresh
	}
	for i := range m.informed {
		c.Bool(&m.informed[i])
	}
	wire.Int(c, &m.samples, math.MaxInt64/2)
	for _, n := range []*int{&m.failures, &m.own, &m.remembered, &m.alarm.basis, &m.alarm.healthy} {
		wire.Int(c, n, math.MaxInt32)
	}
	wire.Int(c, &m.day, math.MaxInt32/2)
	c.Float32(&m.alarm.threshold)
	width := len(m.scratch)
	wire.List(c, &m.alarm.peaks, maxPeaks, func(s *forest.Sample) { s.Code(c, width) })
	m.forest.Code(c, width)
	m.memory.Code(c, width)
}

func (cfg *Config) code(c *wire.Codec) {
	wire.List(c, &cfg.Attrs, maxAttrs, func(a *health.Attr) { wire.Int(c, a, health.SMARTWarnings) })
	wire.Int(c, &cfg.Seed, math.MaxInt64)
	for _, n := range []*int{&cfg.Days, &cfg.Trees, &cfg.MaxDepth, &cfg.Tests} {
		wire.Int(c, n, math.MaxInt32)
	}
	for _, v := range []*float64{
		&cfg.FalseAlarms, &cfg.LambdaP, &cfg.LambdaN, &cfg.MinSamples, &cfg.MinGain,
		&cfg.MinLeaf, &cfg.MinAge, &cfg.MaxOOBError, &cfg.DriveShare,
	} {
		c.Float64(v)
	}
	for _, b := range []*bool{&cfg.Trends, &cfg.Focus, &cfg.Replay, &cfg.Latch} {
		c.Bool(b)
	}
}
