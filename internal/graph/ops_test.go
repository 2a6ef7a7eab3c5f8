package graph

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/internal/config"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/raid"
)

func (s site) fault(v *Volume, member string, words ...string) config.Fault {
	s.Helper()
	f, err := v.Fault(s.Context(), member, words)
	s.must(err)
	return f
}

func (s site) replacement(spec *config.Volume, member, arg string) (next *config.Volume, with *config.Node) {
	s.Helper()
	d, err := config.ParseDisk(arg, s.dir)
	s.must(err)
	next, with, err = spec.WithReplacement(member, d)
	s.must(err)
	return next, with
}

func TestRequestsReachMembersAtAnyDepth(t *testing.T) {
	s := newSite(t)
	v := s.create(nested)
	s.fill(v)
	s.must(v.Fail(t.Context(), "b"))
	s.wantState(v, raid.Degraded)
	if m := memberOf(v, "b"); m.State != raid.MemberFailed || m.Array != "g" || m.Path != s.path("b") || len(v.Status().Members) != 7 {
		t.Fatalf("%+v", v.Status().Members)
	}
	s.must(v.Readd(t.Context(), "b"))
	s.await(v, "b", raid.MemberActive)

	s.must(v.Fail(t.Context(), "g"))
	s.must(v.Readd(t.Context(), "g"))
	s.await(v, "g", raid.MemberActive)
	s.must(v.Fail(t.Context(), "h"))
	s.check(v)

	s.must(v.CountSMARTWarning(t.Context(), "a"))
	s.must(v.Scrub(t.Context()))
	testenv.Eventually(t, "the scrub ends", func() bool { return v.Status().Scrub == nil })
	if st := v.Status(); st.LastScrub == nil || st.LastScrub.Checked == 0 || memberOf(v, "a").Counters.SMARTWarnings != 1 {
		t.Fatalf("%+v", st)
	}
	s.refused(v.Fail(t.Context(), "bb"), ErrNoMember, `did you mean "b"`)
	_, err := v.Fault(t.Context(), "a", []string{"stop"})
	s.refused(err, ErrInvalid, "no fault layer")
}

func TestALostGroupIsRebuiltOnBlankDisks(t *testing.T) {
	s := newSite(t)
	s.filled(nested)
	s.remove("a", "b", "c")
	v := s.open(nested)
	s.wantState(v, raid.Degraded)
	s.check(v)
	for _, name := range []string{"a", "b", "c"} {
		s.put(name, "")
	}
	s.must(v.Readd(t.Context(), "g"))
	s.await(v, "g", raid.MemberActive)
	s.must(v.Fail(t.Context(), "h"))
	s.check(v)
}

// A ledger stands for the state store's lists of fresh members.
type ledger struct {
	mu    sync.Mutex
	fresh map[string][]string
}

func (l *ledger) clone() *ledger {
	l.mu.Lock()
	defer l.mu.Unlock()
	return &ledger{fresh: maps.Clone(l.fresh)}
}

func (l *ledger) witnessing(o Options) Options {
	o.Fresh = func(array string) []string { return l.clone().fresh[array] }
	o.Witness = func(_ context.Context, array string, fresh []string) error {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.fresh[array] = fresh
		return nil
	}
	return o
}

func TestAnInterruptedReaddOfABlankGroupCanBeRepeated(t *testing.T) {
	seed := testenv.Seed(t)
	s := newSite(t)
	spec, power, store := s.spec(nested), disktest.NewPower(), &ledger{fresh: map[string][]string{}}
	v := s.keep(Create(t.Context(), spec, store.witnessing(onPower(power, spec))))
	s.fill(v)
	s.must(v.Close())
	for _, d := range power.Disks()[:3] {
		s.must(errors.Join(d.Zero(t.Context(), 0, d.Size(), 0), d.Flush(t.Context())))
	}

	type crash struct {
		power *disktest.Power
		store *ledger
	}
	var crashes []crash
	power = power.Kill()
	v = s.keep(Open(t.Context(), spec, store.witnessing(onPower(power, spec))))
	power.Observe(func(snapshot *disktest.Power) { crashes = append(crashes, crash{snapshot, store.clone()}) })
	s.must(v.Readd(t.Context(), "g"))
	power.Observe(nil)
	s.must(v.Close())

	for i, c := range crashes {
		v := s.keep(Open(t.Context(), spec, c.store.witnessing(onPower(c.power.Restart(seed+uint64(i)), spec))))
		var err error
		testenv.Eventually(t, "the group is back", func() bool {
			state := memberOf(v, "g").State
			if state != raid.MemberActive && state != raid.MemberRebuilding {
				err = v.Readd(t.Context(), "g")
			}
			return state == raid.MemberActive || errors.Is(err, errArrayFailed)
		})
		if errors.Is(err, errArrayFailed) {
			t.Fatalf("cut at %d of %d: %v", i, len(crashes), err)
		}
		s.must(v.Fail(t.Context(), "h"))
		s.check(v)
		s.must(v.Close())
	}
}

func TestLiveFaultsOutliveReopening(t *testing.T) {
	s := newSite(t)
	v := s.create("{type: raid5, each: [checksum, fault], members: [$a, $b, $c]}")
	s.fill(v)
	s.fault(v, "a", "stop")
	s.fill(v)
	s.must(v.Reopen(t.Context()))
	s.wantState(v, raid.Degraded)
	s.check(v)
	if !s.fault(v, "a").Stop {
		t.Fatal("the fault has gone")
	}
	s.fault(v, "a", "clear")
	s.await(v, "a", raid.MemberActive)
}

func TestAFailedVolumeRecoversByReopening(t *testing.T) {
	s := newSite(t)
	v := s.create("{type: raid5, each: [checksum, fault], members: [$a, $b, $c]}")
	s.fill(v)
	s.must(v.Disk().Write(t.Context(), []byte("unflushed"), 0))
	s.fault(v, "a", "stop")
	s.fault(v, "b", "stop")
	if v.Disk().Write(t.Context(), pattern, 2<<20) == nil {
		t.Fatal("a write succeeded on one member in three")
	}
	s.wantState(v, raid.Failed)
	s.fault(v, "a", "clear")
	s.fault(v, "b", "clear")
	s.must(v.Reopen(t.Context()))
	s.refused(v.Disk().Flush(t.Context()), nil, "may be lost")
	s.must(v.Disk().Flush(t.Context()))
	s.check(v)
}

func TestFaultsInTheSpecStartOnceItIsOpen(t *testing.T) {
	s := newSite(t)
	v := s.create("{type: checksum, disk: {type: fault, stop: true, disk: $a}}")
	s.refused(v.Disk().Read(t.Context(), make([]byte, 10), 0), disk.ErrLink, "")
	s.fault(v, "v", "clear")
	s.fill(v)
}

func TestReplaceWithANewDisk(t *testing.T) {
	s := newSite(t)
	v := s.create(nested)
	s.fill(v)
	s.must(v.Grow(t.Context(), 2*v.Disk().Size()))
	s.put("used", "somebody's only copy")
	_, with := s.replacement(s.spec(nested), "a", "used")
	s.refused(v.Replace(t.Context(), "a", with, false), ErrRefused, "--force")
	_, with = s.replacement(s.spec(nested), "a", "{type: file, path: small, size: 5MiB}")
	s.refused(v.Replace(t.Context(), "a", with, false), nil, "")
	if _, err := os.Stat(s.path("small")); err == nil {
		t.Fatal("a refused disk was left behind")
	}

	stored, with := s.replacement(s.spec(nested), "a", "new")
	s.must(v.Replace(t.Context(), "a", with, false))
	s.await(v, "a", raid.MemberRetired)
	s.must(v.Close())

	change := config.Compare(stored, s.spec(nested))
	if change.Kind != config.Unchanged {
		t.Fatalf("the original YAML: %q", change.Notes)
	}
	s.remove("a")
	v = s.keep(Open(t.Context(), change.Merged, Options{}))
	s.wantState(v, raid.Healthy)
	s.must(v.Fail(t.Context(), "h"))
	s.must(v.Fail(t.Context(), "b"))
	s.check(v)
}

func TestGrow(t *testing.T) {
	var torus []string
	for i := range 25 {
		torus = append(torus, fmt.Sprintf("$d%d", i))
	}
	for _, graph := range append([]string{
		"$a", "{type: memory, size: 8MiB}", "{type: jbod, members: [$a, $b]}",
		"{type: checksum, algorithm: sha256, disk: $a, attributes: {type: file, path: b, size: 1MiB}}",
		"{type: raid1, members: [{type: memory, size: 1GiB}, {type: memory, size: 1GiB}]}",
		"{type: vote, members: [" + strings.Repeat("{type: memory, size: 270MiB}, ", 3) + "]}",
		"{type: raid5, members: [" + strings.Repeat("{type: memory, size: 64GiB}, ", 3) + "]}",
		"{type: raid0, chunk: 4KiB, members: [" + strings.Repeat("{type: memory, size: 8TiB}, ", 2) + "]}",
		"{type: jbod, chunk: 4KiB, members: [" + strings.Repeat("{type: memory, size: 1TiB}, ", 2) + "]}",
		"{type: checksum, algorithm: sha256, disk: {type: memory, size: 1030GiB}}",
		"{type: raid1, chunk: 1MiB, members: [" + strings.Repeat("{type: memory, size: 1TiB}, ", 2) + "]}",
		"{type: raid6, chunk: 1MiB, members: [" + strings.Repeat("{type: memory, size: 32MiB}, ", 4) + "]}",
		"{type: drnet, members: [" + strings.Join(torus, ", ") + "]}",
		"{type: drnet, parity: fixed, members: [" + strings.Join(torus, ", ") + "]}",
		"{type: drnet, parity: mpn, members: [" + strings.Join(torus, ", ") + "]}",
	}, formatted...) {
		t.Run(graph[:min(len(graph), 40)], func(t *testing.T) {
			s := newSite(t)
			v := s.create(graph)
			s.fill(v)
			for _, more := range []int64{1, 1, 20 << 20, 5 << 30} {
				want := v.Disk().Size() + more
				s.must(v.Grow(t.Context(), want))
				if got := v.Disk().Size(); got < want || got > want+want/8+64<<20 {
					t.Fatalf("asked for %d bytes, and has %d", want, got)
				}
				s.must(v.Disk().Write(t.Context(), []byte{1}, want-1))
			}
			size := v.Disk().Size()
			s.refused(v.Grow(t.Context(), size-1), ErrRefused, "shrink")
			s.must(v.Reopen(t.Context()))
			if s.check(v); v.Disk().Size() != size {
				t.Fatalf("reopened with %d bytes, not %d", v.Disk().Size(), size)
			}
		})
	}
}

func TestGrowExtendsOnlyFilesThatHaveASize(t *testing.T) {
	s := newSite(t)
	s.put("a", "")
	s.put("b", "")
	v := s.create("{type: raid1, members: [a, b]}")
	s.refused(v.Grow(t.Context(), 20<<20), disk.ErrNoSpace, "enlarge them first")
	s.must(os.Truncate(s.path("a"), 32<<20))
	s.must(os.Truncate(s.path("b"), 32<<20))
	s.must(v.Grow(t.Context(), 20<<20))
}

func TestUpdate(t *testing.T) {
	s := newSite(t)
	v := s.create(raid5)
	s.fill(v)
	update := func(graph string) error { return v.Update(t.Context(), s.spec(graph), false) }

	s.put("used", "somebody's only copy")
	s.refused(update("{type: raid5, members: [$a, $b, $c], spares: [$s, $used]}"), ErrRefused, "--force")
	top := v.Disk()
	s.must(update("{type: raid5, members: [$a, $b, $c], spares: [$s]}"))
	if s.await(v, "s", raid.MemberSpare); v.Disk() != top {
		t.Fatal("adding a spare reopened the volume")
	}

	s.refused(update("{type: raid6, members: [$a, $b, $c, $s]}"), ErrRefused, "cannot become")
	s.refused(update("{type: raid5, members: [$a, $b, $typo], spares: [$s]}"), ErrRefused, "does not exist")
	s.refused(update("{type: raid5, members: [$a, $b, $used], spares: [$s]}"), ErrRefused, "no array's member")
	s.wantState(v, raid.Healthy)
	s.await(v, "s", raid.MemberSpare)

	s.must(os.Rename(s.path("a"), s.path("moved")))
	s.must(os.Rename(s.path("s"), s.path("t")))
	s.must(update("{type: raid5, timeout: 9s, members: [$c, $moved, $b], spares: [$t, $u]}"))
	s.wantState(v, raid.Healthy)
	s.await(v, "t", raid.MemberSpare)
	s.await(v, "u", raid.MemberSpare)
	s.check(v)
}

func TestAnOutdatedFileIsRefusedWithoutDroppingAMember(t *testing.T) {
	s := newSite(t)
	v := s.create(raid5)
	s.fill(v)
	_, with := s.replacement(s.spec(raid5), "c", "n")
	s.must(v.Replace(t.Context(), "c", with, false))
	s.await(v, "c", raid.MemberRetired)
	s.must(v.Update(t.Context(), s.spec("{type: raid5, members: [$a, $b, $n], spares: [$s]}"), false))
	top := v.Disk()
	s.refused(v.CheckUpdate(t.Context(), s.spec(raid5), false), ErrRefused, "no longer lists")
	s.refused(v.Update(t.Context(), s.spec(raid5), false), ErrRefused, "no longer lists")
	if s.wantState(v, raid.Healthy); v.Disk() != top || memberOf(v, "s").State != raid.MemberSpare {
		t.Fatalf("the refusal disturbed the volume: %+v", v.Status().Members)
	}
}

func TestUpdateDoesNotSwapInAnotherVolume(t *testing.T) {
	for old, next := range map[string]string{raid5: "{type: raid5, members: [$x, $y, $z]}", "$a": "$x"} {
		s := newSite(t)
		s.must(s.create(next).Close())
		v := s.create(old)
		s.fill(v)
		s.refused(v.Update(t.Context(), s.spec(next), false), ErrRefused, "")
		s.check(v)
	}
}

func TestANewDiskForAMemberThatASpareReplacedIsTheNewSpare(t *testing.T) {
	s := newSite(t)
	const graph = "{type: raid1, members: [$a, $b], spares: [$s]}"
	v := s.create(graph)
	s.must(v.Fail(t.Context(), "a"))
	s.await(v, "s", raid.MemberActive)
	_, with := s.replacement(s.spec(graph), "a", "new")
	s.must(v.Replace(t.Context(), "a", with, false))
	s.await(v, "new", raid.MemberSpare)
	if info, err := os.Stat(s.path("new")); err != nil || info.Size() != 8<<20 {
		t.Fatalf("it is not the size of the others: %v, %v", info, err)
	}
}

func TestReaddExtendsAMemberThatMissedAGrow(t *testing.T) {
	s := newSite(t)
	v := s.create(raid5)
	s.fill(v)
	s.must(v.Fail(t.Context(), "a"))
	s.must(v.Grow(t.Context(), 100<<20))
	s.must(v.Readd(t.Context(), "a"))
	s.await(v, "a", raid.MemberActive)
	s.must(v.Fail(t.Context(), "b"))
	s.check(v)
}

func TestWritesLostInClosingFailTheNextFlush(t *testing.T) {
	s := newSite(t)
	v := s.create("{type: raid0, each: [fault], members: [$a]}")
	s.must(v.Disk().Write(t.Context(), pattern, 0))
	s.fault(v, "a", "failed_flushes=1")
	_ = v.Reopen(t.Context())
	s.fault(v, "a", "clear")
	s.must(v.Reopen(t.Context()))
	s.refused(v.Disk().Flush(t.Context()), nil, "may be lost")
}
