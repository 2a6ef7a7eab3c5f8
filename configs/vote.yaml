# An odd number of copies, all read and compared. The loser is repaired. It needs no checksums.
volumes:
  voted:
    type: vote
    by: bit # where no two copies of a block agree, take the majority of each bit; or block
    members:
      - {name: d0, type: file, path: voted0.img, size: 1GiB}
      - {name: d1, type: file, path: voted1.img, size: 1GiB}
      - {name: d2, type: file, path: voted2.img, size: 1GiB}
