package kernel

import (
	"errors"
	"fmt"
	"os"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// The driver's generic netlink interface, from <linux/nbd-netlink.h>.
const (
	familyName    = "nbd"
	familyVersion = 1

	cmdConnect     = 1
	cmdDisconnect  = 2
	cmdReconfigure = 3

	attrIndex           = 1
	attrSize            = 2
	attrBlockSize       = 3
	attrServerFlags     = 5
	attrSockets         = 7
	attrDeadConnTimeout = 8
	attrBackend         = 10

	sockItem = 1
	sockFD   = 1
)

// A driver is the number of the nbd netlink family.
type driver uint16

func findDriver() (driver, error) {
	reply, err := execute(unix.GENL_ID_CTRL, unix.CTRL_CMD_GETFAMILY, 0, func(e *netlink.AttributeEncoder) {
		e.String(unix.CTRL_ATTR_FAMILY_NAME, familyName)
	})
	if errors.Is(err, os.ErrNotExist) {
		return 0, ErrNoDriver
	}
	if err != nil {
		return 0, fmt.Errorf("look for the nbd driver: %w", err)
	}
	id, err := find(reply, unix.CTRL_ATTR_FAMILY_ID, (*netlink.AttributeDecoder).Uint16)
	return driver(id), err
}

// execute sends one command, and returns the attributes of its reply.
func execute(family uint16, command byte, flags netlink.HeaderFlags, encode func(*netlink.AttributeEncoder)) ([]byte, error) {
	e := netlink.NewAttributeEncoder()
	encode(e)
	attrs, err := e.Encode()
	if err != nil {
		return nil, err
	}
	conn, err := netlink.Dial(unix.NETLINK_GENERIC, nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	replies, err := conn.Execute(netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(family), Flags: netlink.Request | flags},
		Data:   append([]byte{command, familyVersion, 0, 0}, attrs...),
	})
	if errno, ok := errors.AsType[unix.Errno](err); ok {
		return nil, errno
	}
	if err != nil || len(replies) == 0 || len(replies[0].Data) < unix.GENL_HDRLEN {
		return nil, err
	}
	return replies[0].Data[unix.GENL_HDRLEN:], nil
}

func find[T uint16 | uint32](attrs []byte, kind uint16, get func(*netlink.AttributeDecoder) T) (T, error) {
	d, err := netlink.NewAttributeDecoder(attrs)
	if err != nil {
		return 0, err
	}
	for d.Next() {
		if d.Type() == kind {
			return get(d), d.Err()
		}
	}
	return 0, fmt.Errorf("the kernel's reply lacks attribute %d", kind)
}

func encodeSocket(e *netlink.AttributeEncoder, fd int) {
	e.Nested(attrSockets, func(list *netlink.AttributeEncoder) error {
		list.Nested(sockItem, func(item *netlink.AttributeEncoder) error {
			item.Uint32(sockFD, uint32(fd))
			return nil
		})
		return nil
	})
}

// connect starts d on a socket, and fills in its index if that was left to the
// kernel. It sets no request timeout: see Device.tune.
func (d *Device) connect(fd int) error {
	reply, err := execute(uint16(d.driver), cmdConnect, 0, func(e *netlink.AttributeEncoder) {
		if d.index >= 0 {
			e.Uint32(attrIndex, uint32(d.index))
		}
		e.Uint64(attrSize, uint64(d.size))
		e.Uint64(attrBlockSize, uint64(d.block))
		// Without these the kernel would never send a flush.
		e.Uint64(attrServerFlags, uint64(d.flags))
		// We give up first. This is for when we have died.
		e.Uint64(attrDeadConnTimeout, uint64((d.opts.Reconnect + 2*maxHandshake).Seconds()))
		e.String(attrBackend, d.backend)
		encodeSocket(e, fd)
	})
	if err != nil {
		return err
	}
	index, err := find(reply, attrIndex, (*netlink.AttributeDecoder).Uint32)
	d.index = int(index)
	return err
}

var errDetached = errors.New("the device was detached")

// reconfigure changes d. The backend identifier keeps it from touching a device
// that has since been attached by someone else.
func (d *Device) reconfigure(encode func(*netlink.AttributeEncoder)) error {
	_, err := execute(uint16(d.driver), cmdReconfigure, netlink.Acknowledge, func(e *netlink.AttributeEncoder) {
		e.Uint32(attrIndex, uint32(d.index))
		e.String(attrBackend, d.backend)
		encode(e)
	})
	if errors.Is(err, unix.EINVAL) {
		return errDetached
	}
	return err
}

// detached reports whether the device is no longer ours.
func (d *Device) detached() bool {
	return errors.Is(d.reconfigure(func(*netlink.AttributeEncoder) {}), errDetached)
}

// offer proposes a socket. The kernel takes it only if it knows that the last one
// is dead, and does not say whether it did. Offering it again does no harm.
func (d *Device) offer(fd int) error {
	return d.reconfigure(func(e *netlink.AttributeEncoder) { encodeSocket(e, fd) })
}

func (d *Device) resize(size int64) error {
	return d.reconfigure(func(e *netlink.AttributeEncoder) { e.Uint64(attrSize, uint64(size)) })
}

// disconnect stops a device, and fails its outstanding requests.
func (n driver) disconnect(index int) error {
	_, err := execute(uint16(n), cmdDisconnect, netlink.Acknowledge, func(e *netlink.AttributeEncoder) {
		e.Uint32(attrIndex, uint32(index))
	})
	return err
}
