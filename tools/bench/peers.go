package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// The peers get only the arguments that say what to serve, and where.

func (s *server) nbdkitArgs(args ...string) []string {
	return append([]string{"--foreground", "--ipaddr", "127.0.0.1", "--port", s.port}, args...)
}

func (s *server) qemuNBD(ctx context.Context, args ...string) error {
	return s.launch(ctx, command(ctx, "qemu-nbd", append([]string{"--persistent", "--bind", "127.0.0.1", "--port", s.port}, args...)...))
}

func nbdkitFile(ctx context.Context, s *server) error {
	files, err := s.sparseFiles(1, s.size)
	if err != nil {
		return err
	}
	return s.launch(ctx, command(ctx, "nbdkit", s.nbdkitArgs("file", files[0])...))
}

func qcow2(ctx context.Context, s *server) error {
	if _, err := output(ctx, "qemu-img", "create", "-f", "qcow2", s.path("d.qcow2"), fmt.Sprint(s.size)); err != nil {
		return err
	}
	return s.qemuNBD(ctx, "--format", "qcow2", "d.qcow2")
}

func quorum(ctx context.Context, s *server) error {
	files, err := s.sparseFiles(3, s.size)
	if err != nil {
		return err
	}
	options := "driver=quorum,vote-threshold=2"
	for i, name := range files {
		options += fmt.Sprintf(",children.%d.driver=raw,children.%[1]d.file.filename=%s", i, name)
	}
	return s.qemuNBD(ctx, "--image-opts", options)
}

// btrfs serves a file on a btrfs RAID6 of six loop devices. The mount is in a
// namespace that only nbdkit is in, and the devices detach at their last close,
// so the kernel removes both however this program ends.
func btrfs(ctx context.Context, s *server) error {
	if os.Geteuid() != 0 {
		return errors.New("loop devices need root")
	}
	files, err := s.sparseFiles(6, max(s.size, 1<<30))
	if err != nil {
		return err
	}
	var devices []string
	for _, name := range files {
		loop, err := attachLoop(s.path(name))
		if err != nil {
			return err
		}
		s.cleanups = append(s.cleanups, func() { _ = loop.Close() })
		devices = append(devices, loop.Name())
	}
	// raid1c3 is the metadata profile that btrfs recommends with RAID6 data.
	if _, err := output(ctx, "mkfs.btrfs", append([]string{"--data", "raid6", "--metadata", "raid1c3"}, devices...)...); err != nil {
		return err
	}
	const script = `mkdir mnt && mount -t btrfs -o "$1" "$2" mnt && truncate -s "$3" mnt/d.img && shift 3 && exec nbdkit "$@"`
	cmd := command(ctx, "sh", slices.Concat(
		[]string{"-c", script, "sh", "device=" + strings.Join(devices, ",device="), devices[0], fmt.Sprint(s.size)},
		s.nbdkitArgs("file", "mnt/d.img"))...)
	cmd.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS
	return s.launch(ctx, cmd)
}

// attachLoop puts path on a free loop device, for as long as that is open.
func attachLoop(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		return nil, err
	}
	defer control.Close()

	config := unix.LoopConfig{Fd: uint32(file.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}}
	for range 100 {
		n, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		if err != nil {
			return nil, fmt.Errorf("find a loop device: %w", err)
		}
		loop, err := os.OpenFile(fmt.Sprint("/dev/loop", n), os.O_RDWR, 0)
		if err != nil {
			return nil, err
		}
		if err = unix.IoctlLoopConfigure(int(loop.Fd()), &config); err == nil {
			return loop, nil
		}
		_ = loop.Close()
		if !errors.Is(err, unix.EBUSY) { // someone else took it first
			return nil, fmt.Errorf("set up %s: %w", loop.Name(), err)
		}
	}
	return nil, errors.New("no loop device stays free")
}

// slowDrive stands in for a drive with one head: it takes one request at a time,
// and 5 ms for each read or write.
func slowDrive(ctx context.Context, s *server) error {
	return s.launch(ctx, command(ctx, "nbdkit",
		s.nbdkitArgs("--threads", "1", "--filter", "delay", "memory", fmt.Sprint(s.size), "delay-read=5ms", "delay-write=5ms")...))
}
