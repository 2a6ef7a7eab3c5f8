# A copy on every member. Checksums, which are on by default, say which copy is right.
volumes:
  mirror:
    type: raid1
    members:
      - {name: d0, type: file, path: mirror0.img, size: 1GiB}
      - {name: d1, type: file, path: mirror1.img, size: 1GiB}
