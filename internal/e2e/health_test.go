package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/vlsd-storage/vlsd/health"
	"github.com/vlsd-storage/vlsd/health/drivestats"
	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
	"github.com/vlsd-storage/vlsd/internal/testenv"
)

const wearingYAML = `volumes:
  tank:
    type: raid5
    members:
      - {name: d0, type: file, path: d0.img, size: 16MiB}
      - {name: d1, type: fault, disk: {type: file, path: d1.img, size: 16MiB, serial: %s}}
      - {name: d2, type: file, path: d2.img, size: 16MiB}
    spares:
      - {name: s0, type: file, path: s0.img, size: 16MiB}
health: {interval: 50ms}
`

func healthOf(t *testing.T, d *Daemon, name string) healthapi.MemberReport {
	t.Helper()
	var r healthapi.Report
	if err := json.Unmarshal([]byte(d.Ctl("health", "--json")), &r); err != nil {
		t.Fatal(err)
	}
	return r.Members[slices.IndexFunc(r.Members, func(m healthapi.MemberReport) bool { return m.Name == name })]
}

// awaitRetirement demands that d1 goes to the spare for the given reason, under load and with the array never degraded.
func awaitRetirement(t *testing.T, d *Daemon, w *Workload, load *Load, reason string) {
	t.Helper()
	testenv.Eventually(t, "d1 to retire", func() bool {
		if v := d.Volume("tank"); v.State != api.Healthy || v.Redundancy != 1 {
			t.Fatalf("the volume is %s, with redundancy %d", v.State, v.Redundancy)
		}
		return d.Member("tank", "d1").State == api.MemberRetired
	})
	load.Advance(50)
	load.Finish()
	d.Stop()
	d.Start()
	events, err := d.Client().Events(t.Context(), api.EventsRequest{})
	if err != nil {
		t.Fatal(err)
	}
	decisions := 0
	for _, e := range events.Events {
		// Polling could miss a short lapse, but the array announces every one.
		if e.Kind == "member_failed" || e.Kind == "member_missing" || e.Kind == "rebuild_started" {
			t.Errorf("redundancy dropped: %+v", e)
		}
		if e.Kind == "health_replace" && e.Member == "d1" && strings.Contains(e.Message, reason) {
			decisions++
		}
	}
	if decisions != 1 || d.Member("tank", "s0").State != api.MemberActive {
		t.Errorf("%d decisions among %+v", decisions, events.Events)
	}
	// Without d0, the data must come from the copy.
	d.Ctl("fail", "tank", "d0")
	w.Verify(d.Dial("tank"))
}

func TestBadBlocksRetireAMember(t *testing.T) {
	d := Start(t, fmt.Sprintf(wearingYAML, "WORN"))
	w := NewWorkload(t, d.Volume("tank").Size)
	w.Fill(d.Dial("tank"))
	load := w.Start(d.Dial("tank"))
	d.Ctl("health", "ingest", d.WriteFile("worn.json", `{"serial_number":"WORN","smart_status":{"passed":true},"power_on_time":{"hours":3600}}`))

	// One block at a time, since the load may rewrite or trim it before anything reads it.
	spot := 0
	wearTo := func(errors uint64) {
		testenv.Eventually(t, "the medium errors to climb", func() bool {
			spot++
			d.Ctl("fault", "tank", "d1", fmt.Sprintf("bad=%dKiB+4KiB", 7168+spot*212%6144))
			d.Ctl("scrub", "tank", "--wait")
			return d.Member("tank", "d1").Counters.MediumErrors >= errors
		})
	}
	wearTo(2)
	if m := healthOf(t, d, "d1"); m.Action != policy.Watch || *m.RemainingDays < 60 {
		t.Fatalf("after a few errors: %+v", m)
	}
	if _, metrics := d.Get("/metrics"); !strings.Contains(metrics, `vlsd_member_remaining_life_seconds{member="d1"`) {
		t.Error("the remaining life is not among the metrics")
	}
	wearTo(9) // at 150 days old, the ninth brings it within 60 days
	awaitRetirement(t, d, w, load, "medium_errors")
	if fleet := d.Ctl("health", "export"); !strings.Contains(fleet, "\nWORN,,3600.") {
		t.Errorf("the fleet's history is\n%s", fleet)
	}
}

func TestARealDrivesAlarmRetiresAMember(t *testing.T) {
	// The starter was trained on other drives: those of 2018, by when this one had failed.
	rows, err := drivestats.ReadDaily(t.Context(), []string{testenv.Data(t, "smart-daily/st4000dm000-2016-allattrs-small.csv.gz")}, drivestats.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer rows.Close()
	const serial = "Z305GV9E"
	var days []string
	err = rows.Replay(func(s *health.Sample) error {
		if s.Serial == serial && !s.Failed {
			header, row := "date,serial_number,model", fmt.Sprintf("%s,%s,%s", s.Day, s.Serial, s.Model)
			for _, v := range s.Values {
				header, row = header+","+v.Attr.String(), fmt.Sprintf("%s,%.0f", row, v.Value)
			}
			days = append(days, header+"\n"+row+"\n")
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	d := Start(t, fmt.Sprintf(wearingYAML, serial))
	w := NewWorkload(t, d.Volume("tank").Size)
	w.Fill(d.Dial("tank"))
	ingest := func() healthapi.MemberReport {
		if len(days) == 0 {
			t.Fatal("the drive failed before it was replaced")
		}
		d.Ctl("health", "ingest", d.WriteFile("day.csv", days[0]))
		days = days[1:]
		return healthOf(t, d, "d1")
	}
	m := ingest()
	if m.Alarm || m.Risk == nil {
		t.Fatalf("on its first day: %+v", m)
	}
	for !m.Alarm {
		m = ingest()
	}
	if m.Action != policy.Watch {
		t.Fatalf("on the alarm's first day: %+v", m)
	}
	d.Kill() // the alarm's first day must outlast this
	d.Start()
	load := w.Start(d.Dial("tank"))
	ingest()
	awaitRetirement(t, d, w, load, "failure alarm on 2 days in a row: smart_")
}

func TestANewLeaderActsOnAnAlarmThatTheOldOneBegan(t *testing.T) {
	var nodes []*Daemon
	for _, name := range []string{"n1", "n2", "n3"} {
		d := New(t)
		d.Args = []string{"--node", name, "--cluster", FreeAddr(t)}
		if len(nodes) > 0 {
			d.Args = append(d.Args, "--join", strings.TrimSpace(nodes[0].Ctl("cluster", "token")))
		}
		d.Start()
		nodes = append(nodes, d)
	}
	d := nodes[1]
	testenv.Eventually(t, "three voters", func() bool {
		return strings.Count(d.Try("cluster", "status", "--json").Stdout, `"voter": true`) == 3
	})
	d.Ctl("apply", "-f", d.WriteFile("tank.yaml", `volumes:
  tank:
    type: raid1
    members:
      - {name: d0, type: file, path: d0.img, size: 16MiB, node: n2}
      - {name: d1, type: file, path: d1.img, size: 16MiB, node: n3, serial: FAR}
    spares:
      - {name: s0, type: file, path: s0.img, size: 16MiB, node: n3}
health: {interval: 50ms}
`))
	const header = "date,serial_number,model,smart_5_raw,smart_187_raw,smart_197_raw\n"
	ingest := func(rows string) {
		path := d.WriteFile("rows.csv", header+rows)
		testenv.Eventually(t, "the rows to be taken", func() bool { return d.Try("health", "ingest", path).Code == 0 })
	}
	ingest("2020-01-01,FAR,ST4000DM000,0,0,0\n2020-01-02,FAR,ST4000DM000,200,20,200\n")
	testenv.Eventually(t, "a follower to show the alarm", func() bool {
		return strings.Contains(nodes[2].Try("health").Stdout, "ALARM  watch")
	})
	nodes[0].Kill()
	ingest("2020-01-03,FAR,ST4000DM000,900,60,800\n")
	testenv.Eventually(t, "d1 to retire", func() bool {
		return strings.Contains(d.Try("status", "--json").Stdout, `"state": "retired"`)
	})
}
