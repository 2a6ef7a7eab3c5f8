package orf

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"testing"
)

func TestGoldenDrive(t *testing.T) {
	const path = "testdata/v1.drive"
	file, err := os.ReadFile("testdata/v1.orf")
	if err != nil {
		t.Fatal(err)
	}
	set, err := Read(bytes.NewReader(file))
	if err != nil {
		t.Fatal(err)
	}
	if *update {
		d := new(Drive)
		for day := range 10 {
			set[0].Learn(d, sampleOf(day, float64(day*day*day)))
		}
		data, err := d.MarshalBinary()
		if err := errors.Join(err, os.WriteFile(path, data, 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	data, err := os.ReadFile(path)
	d := new(Drive)
	if err := errors.Join(err, d.UnmarshalBinary(data)); err != nil {
		t.Fatal(err)
	}
	if again, err := d.MarshalBinary(); err != nil || !bytes.Equal(again, data) {
		t.Errorf("it is written differently: %v", err)
	}
	// Two fields that swap places would survive the round trip.
	want, err := os.ReadFile(path + ".txt")
	got := fmt.Sprintf("%+v\n", *d)
	if *update {
		want, err = []byte(got), os.WriteFile(path+".txt", []byte(got), 0o644)
	}
	if err != nil || got != string(want) {
		t.Errorf("got %swant %s%v", got, want, err)
	}
}

func TestANewerDriveIsNotADamagedOne(t *testing.T) {
	for data, newer := range map[string]bool{"\x02": true, "\x80\x01other": true, "\x01": false, "\x00": false, "": false} {
		if err := new(Drive).UnmarshalBinary([]byte(data)); err == nil || errors.Is(err, ErrVersion) != newer {
			t.Errorf("%q: %v", data, err)
		}
	}
}
