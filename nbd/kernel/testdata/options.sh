# What attach does besides the plain case.
. ./common.sh
cat >disks.yaml <<END
volumes:
  plain: {type: file, path: plain.img, size: 16MiB}
  slow: {type: fault, disk: {type: memory, size: 1MiB}}
  thin: {type: variable, size: 16MiB, disk: {type: file, path: thin.img, size: 16MiB}}
END
echo 'volumes: {safe: {type: file, path: safe.img, size: 16MiB}}' >safe.yaml
certs=/job/certs
secure() {
	start two 10810 --config safe.yaml \
		--tls-ca $certs/ca-cert.pem --tls-cert $certs/server-cert.pem --tls-key $certs/server-key.pem
}
start one 10809 --config disks.yaml
secure

step refusals
exits 4 vlsdctl attach nbd://127.0.0.1/absent
exits 3 vlsdctl attach nbd://127.0.0.1:1/plain
exits 1 vlsdctl attach nbds://127.0.0.1:10810/safe
not attached nbd0

step read-only, past a dead URI, on a free device
vlsdctl attach --read-only --json nbd://127.0.0.1:1/thin nbd://127.0.0.1/thin | grep -q '"device": "/dev/nbd0"'
same "$(cat /sys/block/nbd0/ro)" 1
ctl one grow thin 32MiB

step a slow request keeps its link
vlsdctl attach nbd://127.0.0.1/slow nbd://localhost/slow /dev/nbd1 --timeout 20s
ctl one fault slow slow latency=3s
dd if=/dev/zero of=/dev/nbd1 bs=4k count=1 oflag=direct
ctl one fault slow slow latency=0s
dmesg | grep -q 'nbd1: Possible stuck request' || fail "the timer never fired"
! dmesg | grep 'nbd1: reconnected' || fail "the link was dropped"
vlsdctl detach /dev/nbd1

step TLS on four connections
vlsdctl attach nbds://127.0.0.1:10810/safe /dev/nbd2 --connections 4 \
	--tls-ca $certs/ca-cert.pem --tls-cert $certs/client-cert.pem --tls-key $certs/client-key.pem
same "$(queue nbd2 write_cache)" "write back"
same "$(netstat -tn | grep -cE '^tcp.*:10810 +127.*ESTABLISHED')" 4
mkfs.ext4 -qF /dev/nbd2
mount /dev/nbd2 /mnt
load
crash two
secure
resumed
unload /dev/nbd2
umount /mnt

step growth
eventually grep -qx 65536 /sys/block/nbd0/size
dd if=/dev/nbd0 of=/dev/null bs=1M skip=31 iflag=direct

step foreground: SIGTERM waits for the unmount
vlsdctl attach --foreground nbd://127.0.0.1/plain /dev/nbd3 >foreground.log 2>&1 &
foreground=$!
eventually grep -qx /dev/nbd3 foreground.log
mkfs.ext4 -qF /dev/nbd3
mount /dev/nbd3 /mnt
kill $foreground
eventually grep -q 'cannot detach yet' foreground.log
echo precious >/mnt/note
umount /mnt
wait $foreground
not attached nbd3
vlsdctl attach nbd://127.0.0.1/plain /dev/nbd3
mount /dev/nbd3 /mnt
same "$(cat /mnt/note)" precious
umount /mnt

step detach flushes what an open device has cached
exec 5>/dev/nbd3
echo cached >&5
vlsdctl detach /dev/nbd3
exec 5>&-
same "$(head -c 6 plain.img)" cached

step giving up
vlsdctl attach --foreground --reconnect 1s nbd://127.0.0.1/plain /dev/nbd4 >foreground.log 2>&1 &
foreground=$!
eventually grep -qx /dev/nbd4 foreground.log
freeze one
dd if=/dev/zero of=/dev/nbd4 bs=4k count=1 oflag=direct &
writer=$!
eventually in_flight nbd4
crash one
exits 1 wait $writer
exits 3 wait $foreground
vlsdctl detach --force /dev/nbd0
eventually not attached nbd0
