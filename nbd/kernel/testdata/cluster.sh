# ext4 on three nodes, while the owner dies and then hangs.
. ./common.sh
node() { n=$1; shift; start "n$n" "1100$n" --node "n$n" --cluster "127.0.0.1:1200$n" "$@"; }
owner() { ctl "$1" status tank --json | sed -n 's/.*"owner": "n\(.\)".*/\1/p'; }
healthy() { ctl "$1" status tank --json | grep -q '"state": "healthy"'; }

node 1
token=$(ctl n1 cluster token)
node 2 --join "$token"
node 3 --join "$token"
cat >tank.yaml <<END
volumes:
  tank:
    type: raid6
    members:
$(for d in 1a 1b 2a 2b 3a 3b; do echo "      - {type: file, path: /tmp/$d.img, size: 16MiB, node: n${d%?}}"; done)
END
ctl n1 apply -f tank.yaml
eventually healthy n1

# Each owner is also the node to which the kernel is connected, which is the harder case.
first=$(owner n1)
second=$((first % 3 + 1)) third=$(((first + 1) % 3 + 1))
vlsdctl attach --foreground $(for n in $first $second $third; do echo "nbd://127.0.0.1:1100$n/tank"; done) /dev/nbd0 >attach.log 2>&1 &
eventually grep -qx /dev/nbd0 attach.log
same "$(queue nbd0 write_cache)" "write back"
mkfs.ext4 -qF /dev/nbd0
mount /dev/nbd0 /mnt

load
step "SIGKILL n$first"
crash "n$first"
resumed
unload /dev/nbd0
node "$first"
eventually healthy "n$first"

serving=$(sed -n 's|.*msg=reconnected.*:1100\(.\)/tank.*|\1|p' attach.log | tail -n 1)
ctl "n$serving" cluster move tank "n$serving"
eventually healthy "n$serving"
load
step "SIGSTOP n$serving"
freeze "n$serving"
resumed
signal "n$serving" CONT
progress
unload /dev/nbd0
umount /mnt
vlsdctl detach /dev/nbd0
