# Sourced by each script, in the guest.
set -eu
cd /tmp
trap '[ $? = 0 ] || { tail -n 30 /tmp/*.log; dmesg | grep -i -e nbd -e ext4 | tail -n 30; }' EXIT

fail() { echo "FAILED: $*"; exit 1; }
same() { [ "$1" = "$2" ] || fail "got '$1', want '$2'"; }
now() { tr -d . </proc/uptime | cut -d ' ' -f 1; } # in hundredths of a second
step() { echo "[$(cut -d ' ' -f 1 /proc/uptime)] $*"; }
queue() { cat "/sys/block/$1/queue/$2"; }
attached() { [ -e "/sys/block/$1/pid" ]; }
not() { ! "$@"; }

# exits CODE COMMAND...
exits() {
	want=$1 got=0
	shift
	"$@" || got=$?
	[ "$got" = "$want" ] || fail "$* gave $got, want $want"
}

eventually() {
	limit=$(($(now) + 9000))
	until "$@" >/dev/null 2>&1; do
		[ "$(now)" -lt "$limit" ] || fail "timed out: $*"
		sleep 0.3
	done
}

# start NAME PORT FLAG... starts a vlsd, and waits until it is ready.
start() {
	name=$1 port=$2
	shift 2
	: >"$name.log"
	/bin/vlsd --state "/tmp/$name" --socket "/tmp/$name.sock" --listen "127.0.0.1:$port" --http '' "$@" >>"$name.log" 2>&1 &
	echo $! >"$name.pid"
	eventually grep -q msg=ready "$name.log"
}

# signal NAME SIGNAL
signal() { kill "-$2" "$(cat "$1.pid")"; }
running() { cat /proc/"$(cat "$1.pid")"/task/*/status | grep '^State' | grep -qv stopped; }
freeze() { signal "$1" STOP; eventually not running "$1"; }
in_flight() { ! grep -qE '^ *0 +0$' "/sys/block/$1/inflight"; }
crash() { signal "$1" KILL; wait "$(cat "$1.pid")" 2>/dev/null || true; }

# ctl NAME ARGUMENT...
ctl() {
	name=$1
	shift
	/bin/vlsdctl --socket "/tmp/$name.sock" "$@"
}

# load writes and syncs files in /mnt until unload, and notes when each was done.
load() {
	rm -f stop
	: >done.txt
	[ -e pattern ] || head -c 65536 /dev/urandom >pattern
	(
		n=0
		while [ ! -e stop ]; do
			n=$((n + 1))
			{ echo "$n"; cat pattern; } | dd of="/mnt/load$n" bs=64k conv=fsync 2>/dev/null
			now >>done.txt
		done
	) &
	loader=$!
	progress
}

written() { [ "$(wc -l <done.txt)" -ge "$1" ]; }
progress() {
	mark=$(($(wc -l <done.txt) + 4))
	eventually written $mark
}

# unload DEVICE stops the load, and checks its files and the file system from a cold cache.
unload() {
	touch stop
	wait "$loader" || fail "a write failed"
	umount /mnt
	echo 3 >/proc/sys/vm/drop_caches
	e2fsck -fn "$1" >fsck.log 2>&1 || fail e2fsck
	mount "$1" /mnt
	for n in $(seq "$(wc -l <done.txt)"); do
		{ echo "$n"; cat pattern; } | cmp -s - "/mnt/load$n" || fail "file $n differs"
		rm "/mnt/load$n"
	done
	! dmesg | grep -E 'I/O error|EXT4-fs error' || fail "the kernel saw errors"
}

# resumed waits for the load to go on, and checks that it paused for under 5 seconds.
# The guest's clock counts instructions, so the host's speed has no say in that.
resumed() {
	from=$mark
	progress
	gap=$(tail -n "+$from" done.txt | awk 'NR > 1 && $1 - last > most { most = $1 - last } { last = $1 } END { print most }')
	step "writes paused for ${gap}0 ms"
	[ "$gap" -lt 500 ] || fail "that is too long"
}
