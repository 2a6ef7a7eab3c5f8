# The layouts that `make soak` runs. A soak opens no file, so memory disks stand in for them.
x-disk: &d {type: memory, size: 16MiB}
x-group: &group {type: raid5, chunk: 16KiB, members: [*d, *d, *d]}
volumes:
  raid6: {type: raid6, members: [*d, *d, *d, *d, *d, *d], spares: [*d]}
  raid5: {type: raid5, chunk: 4KiB, members: [*d, *d, *d, *d], spares: [*d]}
  raid4-bare: {type: raid4, each: [], members: [*d, *d, *d]}
  raid1: {type: raid1, members: [*d, *d, *d]}
  vote: {type: vote, members: [*d, *d, *d], spares: [*d]}
  vote-bits: {type: vote, by: bit, members: [*d, *d, *d, *d, *d]}
  drnet:
    type: drnet
    chunk: 8KiB
    members: [*d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d, *d]
    spares: [*d]
  raid55: {type: raid5, members: [*group, *group, *group]}
  raid10:
    type: raid0
    members: [{type: raid1, members: [*d, *d]}, {type: raid1, members: [*d, *d]}]
  thin-raid6:
    type: variable
    size: 1PiB
    disk: {type: raid6, members: [*d, *d, *d, *d]}
  jbod: {type: jbod, each: [checksum], members: [*d, *d]}
  checksum: {type: checksum, algorithm: sha256, disk: *d, attributes: *d}
