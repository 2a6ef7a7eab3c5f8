// Package kernel gives an NBD export to Linux as /dev/nbdX, and keeps it
// connected. It needs Linux 5.14 or later, and CAP_SYS_ADMIN.
package kernel

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/vlsd-storage/vlsd/nbd/internal/dial"
	"github.com/vlsd-storage/vlsd/nbd/internal/wire"
)

var (
	// ErrNoDriver means that the nbd module is not loaded.
	ErrNoDriver = errors.New("the kernel's nbd driver is not loaded")
	// ErrBusy means that a device is already attached, or is in use and so cannot be detached.
	ErrBusy = errors.New("device is in use")
	// ErrNotAttached means that there is nothing to detach.
	ErrNotAttached = errors.New("device is not attached")
	// ErrNotDevice means that a path does not name a whole NBD device.
	ErrNotDevice = errors.New("not an NBD device such as /dev/nbd0")
	// ErrUnreachable means that no URI led to the export. It comes with each one's error.
	ErrUnreachable = errors.New("cannot reach the export")
)

// Options configure Attach.
type Options struct {
	// Device is a path such as /dev/nbd0. By default the kernel picks a free one.
	Device   string
	ReadOnly bool
	// TLS is for nbds URIs, as in nbd.ClientOptions.
	TLS *tls.Config
	// Connections is how many to spread requests over. It defaults to 1. With
	// more, or with TLS, the data passes through this process.
	Connections int
	// Timeout is how long a vlsd may be unresponsive before the next of several
	// URIs is tried. It does not limit slow requests. It defaults to 2 seconds.
	Timeout time.Duration
	// Reconnect is how long I/O waits for a server before the device is detached
	// and the I/O fails. It defaults to 10 minutes.
	Reconnect time.Duration
	// Logger defaults to slog.Default.
	Logger *slog.Logger
}

// A Device is an attached export. Call Supervise on it next.
type Device struct {
	opts    Options
	log     *slog.Logger
	driver  driver
	index   int
	backend string

	uris    []string
	targets []dial.Target
	current int // index of the target in use, or last tried
	fence   wire.Fence
	link    *link

	// What the kernel was told.
	size, block, most int64
	flags             uint16
}

// Attach connects to the first of uris that answers, and returns once the device
// takes I/O. All the URIs must lead to the same disk.
func Attach(ctx context.Context, uris []string, o Options) (*Device, error) {
	d, err := newDevice(uris, o)
	if err != nil {
		return nil, err
	}
	if d.driver, err = findDriver(); err != nil {
		return nil, err
	}
	if d.link, err = d.dialAny(ctx, max(o.Timeout, firstHandshake)); err != nil {
		return nil, err
	}
	if err := d.start(); err != nil {
		d.link.close()
		return nil, err
	}
	return d, nil
}

func newDevice(uris []string, o Options) (*Device, error) {
	o.Connections = max(o.Connections, 1)
	o.Timeout = cmp.Or(max(o.Timeout, 0), 2*time.Second)
	o.Reconnect = cmp.Or(max(o.Reconnect, 0), 10*time.Minute)
	d := &Device{opts: o, log: cmp.Or(o.Logger, slog.Default()), uris: uris, index: -1, current: -1}
	if len(uris) == 0 {
		return nil, errors.New("no URI to attach")
	}
	for _, uri := range uris {
		t, err := dial.Parse(uri)
		if err != nil {
			return nil, err
		}
		if o.TLS != nil && !t.TLS {
			return nil, fmt.Errorf("%s: TLS settings need the scheme nbds", uri)
		}
		d.targets = append(d.targets, t)
	}
	_, _ = rand.Read(d.fence.Client[:]) // it never fails
	d.backend = fmt.Sprintf("vlsd %s %.200s", rand.Text()[:8], uris[0])
	var err error
	if o.Device != "" {
		d.index, err = parseDevice(o.Device)
	}
	return d, err
}

func (d *Device) start() error {
	first := d.link.info
	d.block, d.most, d.flags = max(first.MinBlock, 512), min(first.MaxBlock, 1<<20), first.Flags
	d.size = first.Size &^ (d.block - 1)
	if page := int64(os.Getpagesize()); d.block > page || d.most < page {
		return fmt.Errorf("the server takes requests of %d to %d bytes, which the kernel cannot keep to", first.MinBlock, first.MaxBlock)
	}
	if d.opts.ReadOnly {
		d.flags |= wire.ReadOnly
	}
	switch err := d.connect(d.link.fd); {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%s: %w", d.Path(), ErrBusy)
	case err != nil:
		return fmt.Errorf("start the device: %w", err)
	}
	d.log = d.log.With("device", d.Path())
	if !d.CanFlush() {
		d.log.Error("the server offers no flush: fsync will succeed without making anything durable")
	}
	d.tune()
	// The kernel reads the partition table at the first open.
	if f, err := os.Open(d.Path()); err == nil {
		_ = f.Close()
	}
	return nil
}

// tune sets what netlink cannot.
//
// The kernel resends a request that a dead socket took with it only when the
// request's timer fires. Given a timeout over netlink, or several sockets, it
// also drops the connection whenever a request is merely slow. With one socket
// and no timeout it only checks whether the socket has been replaced, so the
// timer can be short. The block layer rounds it up to a whole second.
func (d *Device) tune() {
	period := int64(2900)
	if len(d.targets) > 1 {
		period = 900
	}
	for name, value := range map[string]int64{"io_timeout": period, "max_sectors_kb": d.most >> 10} {
		if err := os.WriteFile(sysfs(d.index, "queue", name), strconv.AppendInt(nil, value, 10), 0); err != nil {
			d.log.Warn("cannot tune the device", "error", err)
		}
	}
}

func sysfs(index int, names ...string) string {
	return filepath.Join(fmt.Sprintf("/sys/block/nbd%d", index), filepath.Join(names...))
}

// Path returns the device's path.
func (d *Device) Path() string { return devicePath(d.index) }

// Size returns the device's size. Call it before Supervise, which follows growth.
func (d *Device) Size() int64 { return d.size }

// ReadOnly reports whether the device refuses writes.
func (d *Device) ReadOnly() bool { return d.flags&wire.ReadOnly != 0 }

// CanFlush reports whether writes to the device can be made durable.
func (d *Device) CanFlush() bool { return d.flags&(wire.SendFlush|wire.ReadOnly) != 0 }

func devicePath(index int) string { return "/dev/nbd" + strconv.Itoa(index) }

func parseDevice(path string) (int, error) {
	name := filepath.Clean(path)
	if target, err := filepath.EvalSymlinks(name); err == nil {
		name = target
	}
	index, err := strconv.ParseUint(strings.TrimPrefix(name, "/dev/nbd"), 10, 20)
	if err != nil || devicePath(int(index)) != name {
		return 0, fmt.Errorf("%q is %w", path, ErrNotDevice)
	}
	return int(index), nil
}

// Detach flushes a device and disconnects it, whoever attached it. It gives
// ErrBusy if the device is mounted or otherwise claimed. With force it neither
// checks nor flushes, and unwritten data is lost.
func Detach(ctx context.Context, path string, force bool) error {
	index, err := parseDevice(path)
	if err != nil {
		return err
	}
	attached := func() bool {
		_, err := os.Stat(sysfs(index, "pid"))
		return err == nil
	}
	if !attached() {
		return fmt.Errorf("%s: %w", path, ErrNotAttached)
	}
	n, err := findDriver()
	if err != nil {
		return err
	}
	if force {
		if err := n.disconnect(index); err != nil {
			return fmt.Errorf("detach %s: %w", path, err)
		}
		return nil
	}
	if err := n.detachCleanly(ctx, index); err != nil {
		return fmt.Errorf("detach %s: %w", path, err)
	}
	// The device is free again once udev, or whoever else has it open, lets go.
	for i := 0; i < 100 && attached() && pause(ctx, 20*time.Millisecond); i++ {
		continue
	}
	return nil
}

func (n driver) detachCleanly(ctx context.Context, index int) error {
	// The claim keeps anyone from mounting it meanwhile.
	f, err := os.OpenFile(devicePath(index), os.O_RDONLY|unix.O_EXCL, 0)
	if errors.Is(err, unix.EBUSY) {
		return ErrBusy
	}
	if err != nil {
		return err
	}
	defer f.Close()
	synced := make(chan error, 1)
	go func() { synced <- f.Sync() }()
	select {
	case err = <-synced:
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		return fmt.Errorf("flush: %w", err)
	}
	return n.disconnect(index)
}

// pause sleeps, and reports false if ctx ended first.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
