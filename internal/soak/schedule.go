package soak

import (
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/vlsd-storage/vlsd/internal/config"
)

// The kinds of fault.
const (
	stopped     = "stop"          // the drive goes away, and comes back
	pulled      = "dead_drive"    // it goes for good, and a blank one takes its place
	ejected     = "admin_fail"    // vlsdctl fail
	hung        = "hang"          // calls get no answer, and writes land late
	badSectors  = "bad_sectors"   // some used ranges cannot be read
	rot         = "rot"           // some read wrongly, with no error
	bitErrors   = "bit_errors"    // bits flip in reads
	badWrites   = "corrupt_write" // bits flip in what is stored
	failedFlush = "failed_flush"  // one flush fails, and its data is dropped
	slow        = "latency"
	full        = "no_space"
)

// The kinds of crash, and of task.
const (
	powerCut = "power_cut"
	killed   = "kill"

	scrub        = "scrub"
	grow         = "grow"
	replaceSpare = "replace_onto_spare"
	replaceNew   = "replace_with_new"
)

// A bay names a member by its slot in each array from the top. Slots, unlike the
// disks in them, do not depend on how earlier repairs went.
type bay []int

func (b bay) String() string {
	if len(b) == 0 {
		return "the volume"
	}
	return "slot " + strings.ReplaceAll(strings.Trim(fmt.Sprint([]int(b)), "[]"), " ", ".")
}

type injury struct {
	kind string
	at   bay
}

// A crash comes after so many of the drives' operations, or at the end of the workload.
type crash struct {
	kind  string // "" for none
	after int64
	again int64 // if not 0, it strikes again this far into the recovery
}

func (c crash) String() string {
	s := fmt.Sprintf("%s after %d", c.kind, c.after)
	if c.again > 0 {
		s += fmt.Sprintf(" and %d", c.again)
	}
	return s
}

// A round starts and ends with a healthy volume, unless it goes beyond.
type round struct {
	seed     uint64
	injuries []injury
	atCrash  bool // the injuries come with the crash, not before it
	beyond   bool
	task     string
	taskAt   bay
	crash    crash // while injured
	relapse  crash // while healing
}

func (r round) String() string {
	const most = 8
	var parts []string
	if r.beyond {
		parts = append(parts, "beyond redundancy")
	}
	for _, i := range r.injuries[:min(most, len(r.injuries))] {
		parts = append(parts, fmt.Sprintf("%s on %v", i.kind, i.at))
	}
	if len(r.injuries) > most {
		parts = append(parts, fmt.Sprintf("%d more faults", len(r.injuries)-most))
	}
	if r.taskAt != nil {
		parts = append(parts, fmt.Sprintf("%s of %v", r.task, r.taskAt))
	} else if r.task != "" {
		parts = append(parts, r.task)
	}
	if r.atCrash {
		parts = append(parts, "the faults come with a "+r.crash.String())
	} else if r.crash.kind != "" {
		parts = append(parts, r.crash.String())
	}
	if r.relapse.kind != "" {
		parts = append(parts, r.relapse.String()+" while healing")
	}
	if parts == nil {
		return "no faults"
	}
	return strings.Join(parts, ", ")
}

func pick[T any](rng *rand.Rand, choices ...T) T { return choices[rng.IntN(len(choices))] }

// schedule plans one life. It depends on nothing but the layout and the seed.
func schedule(spec *config.Volume, seed uint64) []round {
	rng := rand.New(rand.NewPCG(seed, uint64(crc32.ChecksumIEEE([]byte(spec.Name)))))
	rounds := make([]round, RoundsPerLife)
	for i := range rounds {
		r := &rounds[i]
		r.seed = rng.Uint64()
		if r.beyond = i == len(rounds)-1; r.beyond {
			r.injuries = beyond(rng, spec.Root)
			continue
		}
		r.crash, r.relapse = planCrash(rng, 2), planCrash(rng, 3)
		r.planTask(rng, spec.Root)
		if r.task == grow {
			continue
		}
		r.injuries = within(rng, spec.Root, nil, r.crash.kind != "" || r.relapse.kind != "")
		r.atCrash = r.crash.kind != "" && len(r.injuries) > 0 && rng.IntN(2) == 0
		if kind := pick(rng, full, slow, "", "", "", "", "", "", "", ""); kind != "" && len(r.injuries) == 0 {
			r.injuries = []injury{{kind, nil}}
		}
	}
	return rounds
}

func planCrash(rng *rand.Rand, oneIn int) crash {
	if rng.IntN(oneIn) != 0 {
		return crash{}
	}
	c := crash{kind: pick(rng, powerCut, powerCut, killed), after: rng.Int64N(pick[int64](rng, 20, 200, 1000))}
	if rng.IntN(3) == 0 {
		c.again = 1 + rng.Int64N(pick[int64](rng, 10, 100))
	}
	return c
}

func (r *round) planTask(rng *rand.Rand, root *config.Node) {
	array := root.Bottom()
	switch task := pick(rng, scrub, scrub, replaceSpare, replaceNew, grow, "", "", "", "", ""); {
	case task == grow:
		// A blank stand-in for a thin member would have the size that it began with.
		if !slices.ContainsFunc(array.All(), func(m *config.Node) bool { return m.Has(isThin) }) {
			r.task = grow
		}
	case !array.Type.IsArray():
	case task == scrub:
		r.task = scrub
	case task != "":
		at := bay{rng.IntN(len(array.Members))}
		for uniform(array) && array.Members[0].Bottom().Type.IsArray() {
			array = array.Members[0].Bottom()
			at = append(at, rng.IntN(len(array.Members)))
		}
		if task == replaceSpare && len(array.Spares) > 0 || task == replaceNew && uniform(array) {
			r.task, r.taskAt = task, at
		}
	}
}

func isThin(n *config.Node) bool { return n.Type == config.TypeVariable }

// shape describes a subtree without its names.
func shape(n *config.Node) string {
	s := fmt.Sprint(n.Type, n.Parity, len(n.Members), "(")
	for _, c := range n.Children() {
		s += shape(c)
	}
	return s + ")"
}

// uniform reports whether a slot has the same layers whichever disk fills it.
func uniform(array *config.Node) bool {
	want := shape(array.Members[0])
	return !slices.ContainsFunc(array.All(), func(m *config.Node) bool { return shape(m) != want })
}

// checked reports whether a checksum stands above every leaf beneath n.
func checked(n *config.Node) bool {
	if n.Type == config.TypeChecksum || n.Type.IsLeaf() {
		return n.Type == config.TypeChecksum
	}
	return !slices.ContainsFunc(n.Children(), func(c *config.Node) bool { return !checked(c) })
}

// within injures as many members beneath top as the arrays there tolerate, or fewer.
func within(rng *rand.Rand, top *config.Node, at bay, crashes bool) (injuries []injury) {
	array := top.Bottom()
	if !array.Type.IsArray() {
		return nil
	}
	count := len(array.Members)
	var lost []int
	for _, slot := range rng.Perm(count)[:min(count, pick(rng, 0, 1, 1, 2, 2, count))] {
		if array.Geometry().Survives(count, append(lost, slot)) {
			lost = append(lost, slot)
			injuries = append(injuries, injury{pick(rng, kindsFor(array, crashes)...), append(slices.Clone(at), slot)})
		}
	}
	for i := range injuries {
		// With more than two members out, DR-net declines to trust a log that it cannot read in full.
		if array.Type == config.TypeDRNet && crashes && len(lost) > 2 && injuries[i].kind == badSectors {
			injuries[i].kind = stopped
		}
	}
	if len(array.Spares) > 0 && !uniform(array) {
		return injuries
	}
	for slot, m := range array.Members {
		if !slices.Contains(lost, slot) {
			injuries = append(injuries, within(rng, m, append(slices.Clone(at), slot), crashes)...)
		}
	}
	return injuries
}

// kindsFor lists the faults that an array must mask in any one of its members.
// Some are listed more than once, to be picked more often.
func kindsFor(array *config.Node, crashes bool) []string {
	kinds := []string{stopped, stopped, pulled, pulled, ejected, failedFlush, badSectors, badSectors, slow}
	// A member that is an array is injured on all its drives. After a crash it could
	// not tell a log that is corrupt on all of them from one that was torn.
	groups := slices.ContainsFunc(array.All(), func(m *config.Node) bool { return m.Bottom().Type.IsArray() })
	if (checked(array) || array.Type == config.TypeVote) && (!groups || !crashes) {
		kinds = append(kinds, rot, rot, bitErrors, badWrites)
	}
	return append(slices.Repeat(kinds, 3), hung, full)
}

// beyond injures more than the volume tolerates.
func beyond(rng *rand.Rand, root *config.Node) (injuries []injury) {
	kinds := []string{stopped, stopped, badSectors}
	if checked(root) {
		kinds = append(kinds, rot, bitErrors)
	}
	array := root.Bottom()
	if !array.Type.IsArray() {
		return []injury{{pick(rng, kinds...), nil}}
	}
	count, same := len(array.Members), pick(rng, kinds...)
	var lost []int
	for _, slot := range rng.Perm(count) {
		lost = append(lost, slot)
		injuries = append(injuries, injury{pick(rng, same, same, pick(rng, kinds...)), bay{slot}})
		if !array.Geometry().Survives(count, lost) {
			break
		}
	}
	return injuries
}
