package retry_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/disk/checksum"
	"github.com/vlsd-storage/vlsd/disk/disktest"
	"github.com/vlsd-storage/vlsd/disk/fault"
	"github.com/vlsd-storage/vlsd/internal/testenv"
	"github.com/vlsd-storage/vlsd/retry"
)

const block = 4096

type call struct{ off, n int64 }

// scripted gives its errors in turn, and then succeeds.
type scripted struct {
	disk.Disk
	errs  []error
	calls []call
}

func (s *scripted) next(off, n int64) (err error) {
	s.calls = append(s.calls, call{off, n})
	if len(s.errs) > 0 {
		err, s.errs = s.errs[0], s.errs[1:]
	}
	return err
}

func (s *scripted) Read(_ context.Context, p []byte, off int64) error {
	return s.next(off, int64(len(p)))
}

func (s *scripted) Write(ctx context.Context, p []byte, off int64) error { return s.Read(ctx, p, off) }

func (s *scripted) Flush(context.Context) error { return s.next(0, 0) }

func bad(class error, off, n int64) error { return &disk.Error{Class: class, Off: off, Len: n} }

func TestConformsOverBitErrors(t *testing.T) {
	seed := testenv.Seed(t)
	disktest.Run(t, func(t *testing.T) disk.Disk {
		in, _ := fault.NewInjector(fault.Settings{Seed: seed, BER: 1e-5})
		d, err := checksum.Create(t.Context(), in.Wrap(disk.NewMemory(2<<20)), checksum.Options{})
		if err != nil {
			t.Fatal(err)
		}
		return retry.New(d, retry.Options{Retries: 50, Backoff: -1})
	})
	disktest.Crash(t, seed, disktest.Layer{Sizes: []int64{4 << 20}, Create: func(_ context.Context, d []disk.Disk) (disk.Disk, error) {
		return retry.New(d[0], retry.Options{Backoff: -1}), nil
	}})
}

func TestReadRetriesOnlyWhatFailed(t *testing.T) {
	whole, b1, b2, b3 := call{100, 5 * block}, call{block + 7, block - 7}, call{2 * block, block}, call{3 * block, 9}
	first, link := bad(disk.ErrCorrupt, b1.off, b1.n+b2.n+b3.n), bad(disk.ErrLink, 0, 0)
	medium := bad(disk.ErrMedium, b2.off, b2.n)
	for name, c := range map[string]struct {
		errs   []error
		calls  []call
		masked int
		want   error
	}{
		"progress is kept": {[]error{first, nil, medium}, []call{whole, b1, b2, b3, b2}, 2, nil},
		"one stays bad":    {[]error{first, nil, medium, nil, medium}, []call{whole, b1, b2, b3, b2}, 1, medium},
		"link returns":     {[]error{first, link}, []call{whole, b1, b1, b2, b3}, 2, nil},
		"link stays down":  {[]error{first, nil, link, link}, []call{whole, b1, b2, b2}, 1, link},
		"no range":         {[]error{disk.ErrMedium}, []call{whole, whole}, 1, nil},
	} {
		masked, s := 0, &scripted{errs: c.errs}
		ctx := disk.WithObserver(t.Context(), func(error) { masked++ })
		err := retry.New(s, retry.Options{Retries: 2, Backoff: -1}).Read(ctx, make([]byte, whole.n), whole.off)
		same := err == nil && c.want == nil || err != nil && c.want != nil && err.Error() == c.want.Error()
		if !same || !slices.Equal(s.calls, c.calls) || masked != c.masked {
			t.Errorf("%s: %v after %v, with %d masked", name, err, s.calls, masked)
		}
	}
}

func TestSomeCallsAreNeverRetried(t *testing.T) {
	ctx, p := t.Context(), make([]byte, 1)
	check := func(class error, o retry.Options, f func(disk.Disk) error) {
		s := &scripted{errs: []error{bad(class, 0, 1)}}
		if err := f(retry.New(s, o)); !errors.Is(err, class) || len(s.calls) != 1 {
			t.Errorf("%v: got %v after %d calls", class, err, len(s.calls))
		}
	}
	read, write := func(d disk.Disk) error { return d.Read(ctx, p, 0) }, func(d disk.Disk) error { return d.Write(ctx, p, 0) }
	check(disk.ErrMedium, retry.Options{}, func(d disk.Disk) error { return d.Flush(ctx) })
	for _, f := range []func(disk.Disk) error{read, write} {
		check(disk.ErrMedium, retry.Options{Retries: -1}, f)
		for _, class := range []error{disk.ErrNoSpace, disk.ErrReadOnly, disk.ErrOutOfRange, disk.ErrUnsupported} {
			check(class, retry.Options{}, f)
		}
	}
}

func TestBackoff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, c := range []struct {
			class, want error
			retries     int
			ms          int
		}{
			{disk.ErrLink, disk.ErrLink, 0, 1 + 2 + 4},
			{disk.ErrMedium, disk.ErrMedium, 7, 1 + 2 + 4 + 8 + 16 + 32 + 32},
			{disk.ErrCorrupt, disk.ErrCorrupt, 7, 7},
			{disk.ErrLink, disk.ErrAborted, 50, 200},
		} {
			s := &scripted{errs: slices.Repeat([]error{bad(c.class, 0, 1)}, 99)}
			ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
			start := time.Now()
			err := retry.New(s, retry.Options{Retries: c.retries}).Write(ctx, []byte{1}, 0)
			if took := time.Since(start); !errors.Is(err, c.want) || took != time.Duration(c.ms)*time.Millisecond {
				t.Errorf("%+v: %v after %v", c, err, took)
			}
			cancel()
		}
	})
}
