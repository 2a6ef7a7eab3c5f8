package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/url"
	"slices"

	"github.com/vlsd-storage/vlsd/internal/api"
	"github.com/vlsd-storage/vlsd/internal/describe"
	"github.com/vlsd-storage/vlsd/nbd"
)

const tankYAML = `volumes:
  tank:
    type: raid6
    each: [retry, checksum, fault]
    members:
      - {name: d0, type: file, path: d0.img, size: 32MiB}
      - {name: d1, type: file, path: d1.img, size: 32MiB}
      - {name: d2, type: file, path: d2.img, size: 32MiB}
      - {name: d3, type: file, path: d3.img, size: 32MiB}
      - {name: d4, type: file, path: d4.img, size: 32MiB, serial: DEMO4}
      - {name: d5, type: file, path: d5.img, size: 32MiB}
    spares:
      - {name: s0, type: file, path: s0.img, size: 32MiB}
health:
  interval: 200ms
`

// smartReport is a made-up one, which gives d4 an age of 150 days.
const smartReport = `{"json_format_version": [1, 0], "smartctl": {"exit_status": 0}, "device": {"protocol": "ATA"},
"model_name": "Demo drive", "serial_number": "DEMO4", "smart_status": {"passed": true}, "power_on_time": {"hours": 3600}}`

func heading(text string) { fmt.Printf("\n\n==== %s\n", text) }

// pass writes random bytes over the whole volume or reads it, and returns their SHA-256.
func (d *demo) pass(ctx context.Context, write bool) (sum []byte, err error) {
	c, err := nbd.Dial(ctx, "nbd+unix:///tank?socket="+url.PathEscape(d.path("nbd.sock")), nbd.ClientOptions{})
	if err != nil {
		return nil, err
	}
	hash, buf, verb := sha256.New(), make([]byte, 1<<20), "Read "
	for off := int64(0); off < c.Size() && err == nil; off += int64(len(buf)) {
		p := buf[:min(int64(len(buf)), c.Size()-off)]
		if write {
			_, _ = rand.Read(p) // it never fails
			verb, err = "Wrote", c.Write(ctx, p, off)
		} else {
			err = c.Read(ctx, p, off)
		}
		hash.Write(p)
	}
	if err := errors.Join(err, c.Close()); err != nil {
		return nil, err
	}
	fmt.Printf("\n%s %s over NBD, SHA-256 %x\n", verb, describe.Bytes(c.Size()), hash.Sum(nil))
	return hash.Sum(nil), nil
}

func (d *demo) readBack(ctx context.Context) error {
	sum, err := d.pass(ctx, false)
	if err == nil && !bytes.Equal(sum, d.sum) {
		return errors.New("the data has changed")
	}
	return err
}

func (d *demo) create(ctx context.Context) (err error) {
	heading("1. A RAID6 of six files and a spare, filled with random data")
	if err := d.show(ctx, "apply -f tank.yaml"); err != nil {
		return err
	}
	if d.sum, err = d.pass(ctx, true); err != nil {
		return err
	}
	return d.show(ctx, "status")
}

func (d *demo) rot(ctx context.Context) error {
	heading("2. Bit rot: d1 silently returns wrong bytes in four places")
	if err := d.show(ctx, "fault tank d1 rot=12MiB+4KiB rot=14400KiB+4KiB rot=16512KiB+4KiB rot=18624KiB+4KiB"); err != nil {
		return err
	}
	if err := d.readBack(ctx); err != nil {
		return err
	}
	fmt.Println("The same bytes. Checksums caught the rot, and the read rewrote what it met from parity.\nA scrub finds any that lies in the parity itself.")
	return d.show(ctx, "scrub tank --wait", "events -n 6")
}

func (d *demo) wear(ctx context.Context) error {
	heading("3. Wear: d4, a drive of 150 days, grows bad sectors")
	if err := d.show(ctx, "health ingest d4.json"); err != nil {
		return err
	}
	for _, bad := range []string{"12MiB+8KiB", "16MiB+16KiB"} {
		if err := d.show(ctx, "fault tank d4 bad="+bad, "scrub tank --wait"); err != nil {
			return err
		}
		if err := d.show(ctx, "health"); err != nil {
			return err
		}
	}

	heading("4. A few more bring its predicted life within the horizon, so vlsd copies it to the spare")
	if err := d.show(ctx, "fault tank d4 bad=20MiB+16KiB", "scrub tank --wait"); err != nil {
		return err
	}
	err := until(ctx, func() (bool, error) {
		status, err := d.client.Status(ctx, api.StatusRequest{Volume: "tank"})
		if err != nil {
			return false, err
		}
		v := status.Volumes[0]
		if v.State != api.Healthy {
			return false, fmt.Errorf("tank is %s", v.State)
		}
		return slices.ContainsFunc(v.Members, func(m api.Member) bool { return m.Name == "d4" && m.State == api.MemberRetired }), nil
	})
	if err != nil {
		return err
	}
	if err := d.show(ctx, "events -n 6"); err != nil {
		return err
	}
	return d.show(ctx, "status")
}

func (d *demo) verify(ctx context.Context) error {
	heading("5. The data, once more")
	if err := d.readBack(ctx); err != nil {
		return err
	}
	fmt.Println("Verified: it matches what was written.")
	return nil
}
