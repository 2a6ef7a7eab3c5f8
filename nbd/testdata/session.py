"""Drives every command through libnbd, as nbdsh does: session.py URI MODE."""
import sys

import nbd

uri, mode = sys.argv[1:]
MiB = 1 << 20
h = nbd.NBD()
h.add_meta_context("base:allocation")
h.set_request_structured_replies(mode == "structured")
if mode == "unfixed":
    h.set_handshake_flags(0)
h.connect_uri(uri)
assert h.get_structured_replies_negotiated() == (mode == "structured")


def fails(errno, call, *args):
    try:
        call(*args)
    except nbd.Error as e:
        assert e.errno == errno, e
    else:
        raise AssertionError(f"{call.__name__} succeeded")


def extents(n, off, flags=0):
    found = []
    h.block_status(n, off, lambda context, at, entries, error: found.extend(entries), flags)
    return found


h.trim(h.get_size(), 0)
h.pwrite(b"a" * 2 * MiB, 0)
h.pwrite(b"odd", 4095, nbd.CMD_FLAG_FUA)
h.zero(1, 4096, nbd.CMD_FLAG_NO_HOLE)
h.zero(MiB, MiB, nbd.CMD_FLAG_FAST_ZERO)
h.cache(MiB, 0)
assert h.pread(5, 4094) == b"ao\0da"
assert h.pread(MiB, MiB) == bytes(MiB)

if mode == "structured":
    # Nothing has flushed the last of these writes, and it must not look like a hole.
    h.pwrite(b"b" * MiB, 3 * MiB)
    assert extents(4 * MiB, 0) == [MiB, 0, 2 * MiB, 3, MiB, 0]
    assert extents(4 * MiB, 0, nbd.CMD_FLAG_REQ_ONE) == [MiB, 0]
    chunks = []
    note = lambda data, at, kind, error: chunks.append((at - 7 * MiB, len(data), kind))
    fails("EIO", h.pread_structured, 2048, 7 * MiB, note)
    assert chunks == [(0, 512, nbd.READ_DATA), (1024, 1024, nbd.READ_DATA), (512, 0, nbd.READ_ERROR)], chunks
    fails("EIO", h.pread_structured, 2048, 7 * MiB, note, nbd.CMD_FLAG_DF)

fails("EIO", h.pread, 2048, 7 * MiB)
h.set_strict_mode(0)
fails("EINVAL", h.pread, 2, h.get_size() - 1)
fails("ENOSPC", h.pwrite, b"ab", h.get_size() - 1)
assert h.pread(0, 0) == b""
h.flush()
h.shutdown()
