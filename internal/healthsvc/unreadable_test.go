package healthsvc

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vlsd-storage/vlsd/health/policy"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

const (
	knownKey  = modelPrefix + "ST4000DM000"
	newerJSON = `{"version":2,"hours":"another type","times":7}`
)

// alarming returns a site whose next round would replace v0d0 on the forest's alarm.
func alarming(t *testing.T) *site {
	s := newSite(t, 1)
	s.ingest(row("v0d0", known, 0, 0), row("v0d0", known, 1, 300), row("v0d0", known, 2, 800))
	if m := s.report("v0d0"); m.Action != policy.Replace {
		t.Fatalf("%+v", m)
	}
	return s
}

func newerModel(file []byte) []byte {
	file = slices.Clone(file)
	binary.LittleEndian.PutUint32(file[8:], 2)
	binary.LittleEndian.PutUint32(file[32:], crc32.Checksum(file[:32], crc32.MakeTable(crc32.Castagnoli)))
	return file
}

func withTrack(t *testing.T, data, track []byte) []byte {
	r, err := healthapi.DecodeRecord[record](data)
	must(t, err)
	r.Track = track
	data, err = healthapi.EncodeRecord(r)
	must(t, err)
	return data
}

func (s *site) wantErrors(n int, text string) {
	s.t.Helper()
	found := slices.DeleteFunc(slices.Clone(s.events), func(e healthapi.Event) bool { return e.Kind != "health_error" })
	if len(found) != n || !strings.Contains(found[0].Message, text) {
		s.t.Errorf("want %d errors with %q, got %v", n, text, found)
	}
}

func TestNewerRecordsAreKeptAndNotActedOn(t *testing.T) {
	whole := func([]byte) []byte { return []byte(newerJSON) }
	for name, c := range map[string]struct {
		key   string
		newer func([]byte) []byte
	}{
		"model":         {knownKey, newerModel},
		"drive":         {drivePrefix + "v0d0", whole},
		"track":         {drivePrefix + "v0d0", func(old []byte) []byte { return withTrack(t, old, []byte{2}) }},
		"another drive": {drivePrefix + "v0s", whole},
		"started":       {startedKey, whole},
	} {
		t.Run(name, func(t *testing.T) {
			s := alarming(t)
			old := s.records[c.key]
			newer := c.newer(old)
			s.records[c.key] = newer
			if m := s.report("v0d0"); m.Action == policy.Replace {
				t.Errorf("reported as %+v", m)
			}
			s.after(time.Second)
			s.ingest(row("v0d0", known, 3, 900), row("v0s", known, 3, 0))
			s.member("v0d1").State, s.member("v0d1").Counters.MediumErrors = stateFailed, 1
			s.after(time.Second)
			s.after(2 * saveEvery)
			s.wantErrors(1, "newer vlsd")
			s.restart()
			s.after(time.Second)
			if s.wantReplaced(); !bytes.Equal(s.records[c.key], newer) {
				t.Fatal("the record was overwritten")
			}

			if s.records[c.key] = old; old == nil {
				s.records[c.key] = []byte(`{"version":1}`)
			}
			s.ingest(row("v0d0", known, 4, 2000))
			s.after(time.Second)
			s.wantReplaced("v0d0")
		})
	}
}

func TestANewerDriveRecordIsSaidToBeMissing(t *testing.T) {
	s := newSite(t, 1)
	s.records[drivePrefix+"v0d0"] = []byte(newerJSON)
	got := s.ingest(failing("v0d0"))
	fleet, err := s.service.Fleet(t.Context())
	if err != nil || got.Skipped[recordTooNew] != 1 || fleet.TooNew != 1 || len(fleet.Drives) != 4 || !slices.Contains(s.report("v0d0").Reasons, recordTooNew) {
		t.Errorf("%+v, %+v, %v", got, fleet, err)
	}
}

func TestANewerModelLeavesTheOtherGrounds(t *testing.T) {
	s := alarming(t)
	s.records[knownKey] = newerModel(s.records[knownKey])
	s.ingest(failing("v0d0"))
	s.after(time.Second)
	s.wantReplaced("v0d0")
}

func TestANewModelFileWaitsForNewerRecords(t *testing.T) {
	for _, key := range []string{knownKey, sourceKey, drivePrefix + "v0d0"} {
		s := alarming(t)
		s.settings.Mode, s.settings.Model = policy.Advise, filepath.Join(t.TempDir(), "own.orf")
		writeOwnModel(t, s.settings.Model)
		if key == knownKey {
			s.records[key] = newerModel(s.records[key])
		} else {
			s.records[key] = []byte(newerJSON)
		}
		before := maps.Clone(s.records)
		s.after(time.Second)
		for _, kept := range []string{key, knownKey, sourceKey} {
			if !bytes.Equal(s.records[kept], before[kept]) {
				t.Errorf("with a newer %s, %s was changed", key, kept)
			}
		}
		delete(s.records, key)
		if s.after(time.Second); s.records[knownKey] != nil || s.records[sourceKey] == nil {
			t.Errorf("without the newer %s, the file was not adopted", key)
		}
	}
}

func TestNewerSettingsOnlyAdviseAndDiscardNothing(t *testing.T) {
	s := newSite(t, 1)
	s.settings.Model = filepath.Join(t.TempDir(), "own.orf")
	writeOwnModel(t, s.settings.Model)
	s.ingest(row("v0d0", known, 0, 0), failing("v0d1"))
	before := maps.Clone(s.records)
	s.storedSettings = []byte(`{"version":2,"mode":"auto"}`)
	s.after(time.Second)
	s.after(time.Second)
	s.wantReplaced()
	s.wantErrors(1, "too new")
	if !bytes.Equal(s.records[knownKey], before[knownKey]) || !bytes.Equal(s.records[sourceKey], before[sourceKey]) {
		t.Error("the models were discarded")
	}
}

func TestDamagedRecordsStartAfreshAndAreNotActedOn(t *testing.T) {
	junk := func([]byte) []byte { return []byte("junk") }
	for name, c := range map[string]struct {
		key    string
		damage func([]byte) []byte
	}{
		"model":   {knownKey, junk},
		"drive":   {drivePrefix + "v0d0", junk},
		"track":   {drivePrefix + "v0d0", func(old []byte) []byte { return withTrack(t, old, []byte{1}) }},
		"started": {startedKey, junk},
	} {
		t.Run(name, func(t *testing.T) {
			s := alarming(t)
			s.records[c.key] = c.damage(s.records[c.key])
			s.after(time.Second)
			s.ingest(row("v0d1", known, 0, 0))
			s.after(time.Second)
			s.restart()
			s.after(time.Second)
			s.wantReplaced()
			s.wantErrors(1, "damaged")
			s.ingest(failing("v0d0"))
			s.after(policy.CapPeriod)
			s.wantReplaced("v0d0")
		})
	}
}
