# Rotating parity. It survives the loss of any one member, and holds three members' worth of data.
volumes:
  pool:
    type: raid5
    scrub_every: 7d
    members:
      - {name: d0, type: file, path: pool0.img, size: 1GiB}
      - {name: d1, type: file, path: pool1.img, size: 1GiB}
      - {name: d2, type: file, path: pool2.img, size: 1GiB}
      - {name: d3, type: file, path: pool3.img, size: 1GiB}
