# Parity on the last member, which takes part in every write. It survives the loss of any one.
volumes:
  parity:
    type: raid4
    members:
      - {name: d0, type: file, path: parity0.img, size: 1GiB}
      - {name: d1, type: file, path: parity1.img, size: 1GiB}
      - {name: d2, type: file, path: parity2.img, size: 1GiB}
      - {name: d3, type: file, path: parity3.img, size: 1GiB}
