# Members end to end. They may differ in size. There is no redundancy.
volumes:
  joined:
    type: jbod
    members:
      - {type: file, path: small.img, size: 256MiB}
      - {type: file, path: large.img, size: 1GiB}
