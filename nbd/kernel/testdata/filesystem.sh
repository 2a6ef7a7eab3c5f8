# ext4 on a RAID6, through both clients, and through the death of vlsd.
. ./common.sh
cat >tank.yaml <<END
volumes:
  tank:
    type: raid6
    members:
$(for d in a b c d e f; do echo "      - {type: file, path: $d.img, size: 32MiB}"; done)
END
start one 10809 --config tank.yaml
head -c 4194304 /dev/urandom >data

exercise() {
	same "$(queue "$1" write_cache)" "write back"
	same "$(queue "$1" fua)" 1
	mkfs.ext4 -qF "/dev/$1"
	mount "/dev/$1" /mnt
	cp data /mnt/kept
	cp data /mnt/dropped
	sync
	rm /mnt/dropped
	sync
	fstrim -v /mnt | grep -E ' [1-9][0-9]* bytes' || fail "nothing was trimmed"
	umount /mnt
	echo 3 >/proc/sys/vm/drop_caches
	e2fsck -fn "/dev/$1" >fsck.log 2>&1 || fail e2fsck
	mount "/dev/$1" /mnt
	cmp data /mnt/kept
}

step nbd-client
nbd-client -N tank -C 2 127.0.0.1 /dev/nbd1
exercise nbd1
umount /mnt
vlsdctl detach /dev/nbd1

step vlsdctl attach
same "$(vlsdctl attach nbd://127.0.0.1/tank /dev/nbd0)" /dev/nbd0
supervisor=$(cat /sys/block/nbd0/pid)
exercise nbd0
exits 5 vlsdctl attach nbd://127.0.0.1/tank /dev/nbd0
exits 5 vlsdctl detach /dev/nbd0

load
step SIGKILL, with requests in flight
freeze one
eventually in_flight nbd0
crash one
start one 10809
resumed
step SIGTERM
signal one TERM
wait "$(cat one.pid)"
start one 10809
resumed
unload /dev/nbd0
cmp data /mnt/kept
umount /mnt

step detach
vlsdctl detach /dev/nbd0
not attached nbd0
eventually not grep -q vlsdctl "/proc/$supervisor/cmdline"
exits 4 vlsdctl detach /dev/nbd0
