package healthsvc

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/orf"
	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/health/smart"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

const known = "ST4000DM000-1F2168"

func row(serial, model string, n int, bad float64) healthapi.Reading {
	return healthapi.NewReading(serial, model, time.Date(2018, 1, 1+n, 0, 0, 0, 0, time.UTC), health.Values{
		{Attr: 5, Value: bad}, {Attr: 9, Value: float64(3600 + 24*n)}, {Attr: 187, Value: bad / 8}, {Attr: 197, Value: bad}, {Attr: 198, Value: bad},
	})
}

func failing(serial string) healthapi.Reading {
	return healthapi.Reading{Serial: serial, Status: string(smart.Failing)}
}

func TestMediumErrorsLeadToOneReplacement(t *testing.T) {
	s := newSite(t, 1)
	s.ingest(row("v0d1", known, 0, 0))
	s.member("v0d1").Counters.MediumErrors = 2
	s.after(time.Second)
	s.restart()
	s.after(time.Second)
	s.wantEvents("health_watch")

	s.member("v0d1").Counters.MediumErrors, s.follower = 10, true
	s.after(time.Second)
	s.wantReplaced()
	if m := s.report("v0d1"); math.Abs(*m.RemainingDays-33.6) > 0.1 || m.Action != policy.Replace {
		t.Errorf("a follower reports %+v", m)
	}
	s.follower = false
	s.after(time.Second)
	s.restart()
	s.after(time.Second)
	s.wantReplaced("v0d1")
	s.wantEvents("health_watch", "health_replace")

	// A real failure takes the spare.
	s.member("v0d2").State, s.member("v0s").Replaces = stateFailed, ""
	s.after(time.Second)
	s.wantEvents("health_watch", "health_replace", "health_no_spare")
}

func TestAQuietFleetWritesNothing(t *testing.T) {
	s := newSite(t, 2)
	s.after(0)
	before := s.saves
	s.restart()
	for range 10 {
		s.after(time.Minute)
	}
	if m := s.report("v0d0"); s.saves != before || m.Risk != nil || m.RemainingDays != nil || m.SMART != "unknown" {
		t.Errorf("%d more saves; %+v", s.saves-before, m)
	}
	s.after(4000 * day)
	s.wantEvents()
}

func TestAPersistentAlarm(t *testing.T) {
	for model, want := range map[string]policy.Action{known: policy.Replacing, "WDC WD40EFRX": policy.Advised} {
		s := newSite(t, 1)
		s.after(0)
		// Several readings on one day are one day.
		s.ingest(row("v0d0", model, 0, 0), row("v0d0", model, 1, 200), row("v0d0", model, 1, 300))
		s.after(time.Second)
		if m := s.report("v0d0"); !m.Alarm || m.Action != policy.Watch {
			t.Fatalf("%+v", m)
		}
		s.restart()
		s.ingest(row("v0d0", model, 2, 800))
		s.after(time.Second)
		if m := s.report("v0d0"); m.Action != want || !strings.Contains(m.Reasons[0], "smart_197_raw 800") {
			t.Errorf("%s: %+v", model, m)
		}
		if got := s.ingest(row("v0d0", model, 0, 0)); got.Accepted != 0 {
			t.Error("an old reading was accepted")
		}
	}
}

func (s *site) storedModel(family string) orf.Info {
	s.t.Helper()
	set, err := orf.Read(bytes.NewReader(s.records[modelPrefix+family]))
	if err != nil {
		s.t.Fatal(err)
	}
	return set[0].Info()
}

func TestOnlyRealFailuresAreLearnt(t *testing.T) {
	s := newSite(t, 1)
	s.settings.Mode = policy.Advise
	for n := range 5 {
		s.ingest(row("v0d0", known, n, 8), row("v0d1", known, n, 8), row("v0d2", known, n, 8))
	}
	before := s.storedModel("ST4000DM000")
	s.restart()
	s.member("v0d0").State, s.member("v0d0").Counters.HardwareErrors = stateFailed, 1
	s.member("v0d1").State = stateFailed // by an admin
	s.member("v0d2").State = stateRetired
	s.after(time.Second)
	s.after(outageWindow)
	s.restart()
	s.after(failureSettles)
	if after := s.storedModel("ST4000DM000"); after.Failures != before.Failures+1 || after.Samples != before.Samples+5 {
		t.Errorf("from %+v to %+v", before, after)
	}
	if a, b, c := s.lifetime("v0d0"), s.lifetime("v0d1"), s.lifetime("v0d2"); !a.Failed || a.EntryHours != 3600 || !b.Removed || !c.Removed {
		t.Errorf("%+v %+v %+v", a, b, c)
	}
}

func TestLearnsFromCountersAlone(t *testing.T) {
	s := newSite(t, 1)
	s.after(0)
	s.after(day)
	s.member("v0d0").State, s.member("v0d0").Counters.MediumErrors = stateFailed, 40
	s.after(time.Second)
	s.after(failureSettles)
	s.after(day)
	if info := s.storedModel(""); info.Failures != 1 || info.Trusted || s.report("v0d1").Risk == nil {
		t.Errorf("%+v, %+v", info, s.report("v0d1"))
	}
}

func TestAnOutageIsNotChargedToDrives(t *testing.T) {
	s := newSite(t, 1)
	s.member("v0d3").Remote, s.member("v0d3").Node = true, "far"
	rise := func(ids ...string) {
		for _, id := range ids {
			s.member(id).Counters.LinkFailures += 5
			s.after(time.Second)
		}
		s.after(outageWindow)
	}
	rise("v0d0", "v0d1", "v0d2")
	rise("v0d3")
	rise("v0d1")
	for id, want := range map[string]uint64{"v0d0": 0, "v0d1": 5, "v0d2": 0, "v0d3": 0} {
		if got := s.lifetime(id).Counters.LinkFailures; got != want {
			t.Errorf("%s is charged %d, want %d", id, got, want)
		}
	}
}

func TestOtherCountersActOnlyOnceTheFleetProvesThem(t *testing.T) {
	s := newSite(t, 1)
	s.member("v0d0").Counters.LinkFailures = 200
	s.after(300 * day)
	s.after(outageWindow)
	s.wantReplaced()
	for i := range 80 {
		count := uint64(2) << (i % 8)
		r := &record{Hours: 24 * (500 + 10*float64(i)) / math.Sqrt(float64(count)), End: endFailed, Charged: disk.Counters{LinkFailures: count}}
		s.service.state.drives[fmt.Sprint("past", i)] = r
	}
	s.after(time.Second)
	s.wantReplaced("v0d0")
}

func TestMassAlarmsHitACapThatSurvivesRestarts(t *testing.T) {
	s := newSite(t, 4)
	s.ingest(failing("v0d0"), failing("v1d0"), failing("v2d0"), failing("v3d0"))
	for range 3 {
		s.after(day)
		s.restart()
	}
	s.wantReplaced("v0d0", "v1d0")
	if m := s.report("v2d0"); m.Action != policy.Wait || m.Counters.SMARTWarnings != 1 {
		t.Errorf("%+v", m)
	}
	s.after(policy.CapPeriod)
	s.wantReplaced("v0d0", "v1d0", "v2d0", "v3d0")
}

func TestNothingStartsUnlessItIsRecorded(t *testing.T) {
	s := newSite(t, 1)
	s.settings.MaxReplacements = 1
	s.member("v0d0").Counters.MediumErrors = 100
	s.saveErr = errors.New("no quorum")
	s.after(time.Second)
	s.saveErr, s.replaceErr = nil, errors.New("the owner is away")
	s.after(time.Second)
	s.after(retryAfter)
	s.wantReplaced()
	s.replaceErr = nil
	s.after(retryAfter)
	s.wantEvents("health_error", "health_replace")
}

func TestNoHealthyReportTriggersAReplacement(t *testing.T) {
	s := newSite(t, 1)
	for n := range 5 {
		r := row("v0d0", known, n, 0)
		r.Values["smart_188_raw"], r.Values["smart_187_raw"] = 0x100010001, 0x100010001
		s.ingest(r)
		s.after(day)
	}
	s.wantEvents()
	paths, _ := filepath.Glob(filepath.Join(testenv.Data(t, "smartctl"), "*.json"))
	for _, path := range paths {
		data, _ := os.ReadFile(path)
		report, err := smart.Parse(bytes.NewReader(data))
		if err != nil {
			continue
		}
		s := newSite(t, 1)
		s.member("v0d0").Serial = ""
		reading := healthapi.SMARTReading(report)
		// As a model that the starter acts on, and for days on end.
		reading.Member, reading.Model, reading.Time = "v0d0", known, time.Time{}
		for range 3 {
			s.ingest(reading)
			s.now = s.now.Add(day)
		}
		s.after(0)
		if bad := strings.Contains(path, "FAILING"); bad != (len(s.replaced) > 0) {
			t.Errorf("%s: %v", path, s.events)
		}
	}
}

func TestTwinSerialsStayApartAndBlockAction(t *testing.T) {
	s := newSite(t, 1)
	s.member("v0d0").Serial, s.member("v0d1").Serial = "", ""
	bad, good := failing("TWIN"), row("TWIN", known, 0, 0)
	bad.Member, good.Member, good.Status = "v0d0", "v0d1", string(smart.Passed)
	s.ingest(bad, good)
	if got := s.ingest(failing("twin")); got.Skipped["several members have the serial number"] != 1 {
		t.Errorf("%+v", got)
	}
	s.after(time.Second)
	s.wantReplaced()
	a, b := s.report("v0d0"), s.report("v0d1")
	if a.SMART != "failing" || a.Action != policy.Advised || !strings.Contains(a.Reasons[1], "in doubt") || b.SMART != "passed" || b.Action != policy.None {
		t.Errorf("%+v\n%+v", a, b)
	}
	// The device behind d2 is not the one that the YAML names.
	other := failing("OTHER")
	other.Member, s.member("v0d2").Counters.MediumErrors = "v0d2", 100
	s.ingest(other)
	s.after(time.Second)
	s.wantReplaced()
}

func TestSilenceIsUnknownAndCuresNothing(t *testing.T) {
	s := newSite(t, 1)
	s.settings.Mode = policy.Advise
	asleep := func(id string) healthapi.Reading { return healthapi.Reading{Member: id, Status: string(smart.Standby)} }
	s.ingest(failing("v0d1"), asleep("v0d0"), asleep("v0d1"), healthapi.Reading{Serial: "v0d2", Status: string(smart.Passed)})
	s.after(staleAfter + day)
	for id, want := range map[string]string{"v0d0": "standby none", "v0d1": "failing advise", "v0d2": "unknown none"} {
		if m := s.report(id); m.SMART+" "+string(m.Action) != want || m.Risk != nil {
			t.Errorf("%s: %+v", id, m)
		}
	}
}

// writeOwnModel writes a model for the known drives that differs from the starter.
func writeOwnModel(t *testing.T, path string) orf.Info {
	t.Helper()
	set, err := orf.Read(bytes.NewReader(readFile(t, orfData+"v1.orf")))
	must(t, err)
	own, err := set[0].CopyFor(known)
	must(t, err)
	var file bytes.Buffer
	must(t, orf.Set{own}.Write(&file))
	must(t, os.WriteFile(path, file.Bytes(), 0o600))
	return own.Info()
}

func TestTheAdminsModelFile(t *testing.T) {
	s := newSite(t, 1)
	s.ingest(row("v0d0", known, 0, 0))
	s.settings.Model = filepath.Join(t.TempDir(), "own.orf")
	s.after(time.Second)
	s.after(time.Second)
	s.wantEvents("health_error")

	own := writeOwnModel(t, s.settings.Model)
	s.ingest(row("v0d0", known, 1, 0), row("v0d0", known, 20, 0), row("v0d0", known, 21, 0))
	s.restart()
	s.after(time.Second)
	if info := s.storedModel("ST4000DM000"); info.Trees != own.Trees || info.Samples != own.Samples+2 {
		t.Errorf("%+v", info)
	}
}
