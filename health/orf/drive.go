package orf

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/internal/forest"
	"github.com/vlsd-storage/vlsd/health/internal/wire"
)

// Drive is what a model remembers of one drive: its trends, and the queue of
// samples that wait for a label. The zero value is a drive not yet seen. A
// Drive belongs with one model, or with copies of it.
type Drive struct {
	history
	seen   bool
	failed bool
	group  uint32
	day    health.Day
	last   Prediction

	queue []queued
	// healthyDays counts the samples that left the queue as negative. worst is the riskiest of them.
	healthyDays int32
	worst       []byte
	worstRisk   float32
	// lately holds their highest risks, as given at the time, in this month and the last.
	lately [2]float32
}

type queued struct {
	x       []byte
	day     health.Day
	risk    float32
	weight  float32
	stratum forest.Stratum
}

// Prediction is a model's view of one drive on one day.
type Prediction struct {
	// Risk is the forest's estimate for that day, from 0 to 1. It ranks drives, and is not a probability.
	Risk float32
	// Score is Risk or, if the model latches, the highest Risk so far.
	Score float32
	// Alarm is set while Score is above the model's threshold.
	Alarm bool
	// Streak counts the latest samples in a row whose own Risk was above it.
	Streak int32
	// Reason names the values behind the alarm, and the day of them.
	Reason string
}

// begin moves the drive on to the sample's day, and returns the days that
// passed. It returns 0 for a sample that isn't later than the last.
func (d *Drive) begin(s *health.Sample) int32 {
	if !d.seen {
		d.seen, d.day, d.calm, d.group = true, s.Day-1, longAgo, crc32.ChecksumIEEE([]byte(s.Serial))
	}
	days := max(0, int32(s.Day-d.day))
	d.day += health.Day(days)
	return days
}

const (
	driveVersion = 1
	maxWidth     = summaries + maxAttrs*(2+fades)
	maxReason    = 1024
)

// MarshalBinary implements encoding.BinaryMarshaler.
func (d *Drive) MarshalBinary() ([]byte, error) { return wire.Encode(d.code) }

// UnmarshalBinary implements encoding.BinaryUnmarshaler. Data that is too new gives ErrVersion.
func (d *Drive) UnmarshalBinary(data []byte) error {
	if version, _ := binary.Uvarint(data); version > driveVersion {
		return fmt.Errorf("the drive's track %w: it has version %d", ErrVersion, version)
	}
	var read Drive
	if err := wire.Decode(data, read.code); err != nil {
		return err
	}
	*d = read
	return nil
}

func (d *Drive) code(c *wire.Codec) {
	version := driveVersion
	wire.Int(c, &version, math.MaxInt32)
	c.Check(version == driveVersion, "it has no version")
	c.Bool(&d.seen)
	c.Bool(&d.failed)
	wire.Int(c, &d.group, math.MaxUint32)
	wire.Int(c, &d.day, math.MaxInt32/2)
	wire.List(c, &d.tracks, maxAttrs, func(t *track) {
		c.Bool(&t.known)
		c.Float32(&t.value)
		for k := range t.rise {
			c.Float32(&t.rise[k])
		}
	})
	for k := range d.events {
		c.Float32(&d.events[k])
	}
	wire.Int(c, &d.calm, longAgo)
	wire.Int(c, &d.active, math.MaxInt32/2)
	c.Float32(&d.last.Risk)
	c.Float32(&d.last.Score)
	c.Bool(&d.last.Alarm)
	wire.Int(c, &d.last.Streak, math.MaxInt32/2)
	c.String(&d.last.Reason, maxReason)
	wire.List(c, &d.queue, maxDays, func(q *queued) {
		c.Bytes(&q.x, maxWidth)
		wire.Int(c, &q.day, d.day)
		c.Float32(&q.risk)
		c.Float32(&q.weight)
		wire.Int(c, &q.stratum, forest.Quiet)
	})
	wire.Int(c, &d.healthyDays, math.MaxInt32/2)
	c.Bytes(&d.worst, maxWidth)
	c.Float32(&d.worstRisk)
	c.Float32(&d.lately[0])
	c.Float32(&d.lately[1])
}
