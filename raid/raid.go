// Package raid is vlsd's array engine. It joins disks into one as a
// concatenation, stripe, mirror, voted mirror, RAID4/5/6 or DR-net.
//
// An array keeps the promises of package disk even when as many members as it
// tolerates are lost together with the power. It repairs what it finds damaged,
// rebuilds onto spares and takes back members that return, all by itself.
//
// Members are written only in whole, aligned 4 KiB blocks, and a block that was
// torn is written again from the log, so a checksum layer beneath an array needs
// no log of its own.
package raid

import (
	"context"
	"errors"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
)

var (
	// ErrLastCopy means that the array cannot do without the member.
	ErrLastCopy = errors.New("the member holds the last copy of some data")
	// ErrNoSpare means that no spare is present and large enough.
	ErrNoSpare = errors.New("no spare is available")
	// ErrNoMember means that no member has the name.
	ErrNoMember = errors.New("no such member")
	// ErrSplit means that two sets of members have each been used without the other.
	ErrSplit = errors.New("members have diverged")
)

// A Member is a disk offered to an array.
type Member struct {
	// Name is unique within the array, and at most 255 bytes long.
	Name string
	// Disk is nil if it could not be opened. The array closes it, unless the call
	// that it was passed to fails.
	Disk disk.Disk
	// Reopen, if set, opens the disk afresh after the array has closed it, and is
	// polled while the member is away. With format it may initialise blank layers;
	// that is asked only by Readd. Without Reopen the array keeps trying Disk.
	Reopen func(ctx context.Context, format bool) (disk.Disk, error)
	// Spare makes a blank disk a spare. Once a disk has a label, that decides.
	Spare bool
	// Domain names what fails together, such as a machine. A rebuild prefers the
	// spare whose domain holds the fewest members.
	Domain string
	// Grace is how long the member may be away before a spare takes its slot.
	Grace time.Duration
}

// Options tune an open array. None of them is stored.
type Options struct {
	// Timeout is how long a member may take over one call. The default is 30 s.
	Timeout time.Duration
	// RebuildRate limits rebuilds and scrubs, in bytes a second for each member.
	// The default is 200 MiB/s, and a negative rate is no limit. Whatever the rate,
	// they take at most a quarter of the time while clients are busy.
	RebuildRate int64
	// ScrubEvery is the time from the end of one scrub to the next; 0 is never.
	ScrubEvery time.Duration
	// ByBit lets a vote fall back on the majority of each bit, where no whole block has one.
	ByBit bool
	// Eager makes DR-net race both of a lost cell's groups instead of trying them in turn.
	Eager bool
	// Force lets Create overwrite other data, and lets Open go on past ErrSplit,
	// Fresh and a damaged log. It can lose data.
	Force bool

	// Witness, if set, durably records somewhere else the ids of the members that
	// hold current data. It is called before one is dropped, and an error stops the
	// array instead. Labels alone cannot tell a stale mirror, opened without the
	// others, from the last survivor; Witness and Fresh can.
	Witness func(ctx context.Context, fresh []string) error
	// Fresh is the last list given to Witness. If it is not empty, Open trusts no other member.
	Fresh []string

	// OnEvent, if set, is told what happens. It must not block or call the array.
	OnEvent func(Event)

	manual    bool // for tests: nothing runs in the background
	unlogged  bool // for tests: update in place, which opens the write hole
	tinySlabs bool // for tests: small writes move slabs, even on small members
}

const (
	defaultTimeout     = 30 * time.Second
	defaultRebuildRate = 200 << 20
)

// An Event is something that an admin would want to know.
type Event struct {
	// Kind is one of member_failed, member_missing, member_returned, block_repaired,
	// data_lost, rebuild_started, rebuild_finished, replace_started,
	// replace_finished, replace_cancelled, scrub_started, scrub_finished,
	// no_space, no_spare, array_failed, array_grown and array_recovered.
	Kind    string
	Member  string // empty if it concerns the whole array
	Message string
}
