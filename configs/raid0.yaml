# Stripes over mirrors, known as RAID10. Alone, a raid0 has no redundancy.
volumes:
  striped:
    type: raid0
    chunk: 256KiB
    members:
      - name: left
        type: raid1
        members:
          - {type: file, path: left0.img, size: 1GiB}
          - {type: file, path: left1.img, size: 1GiB}
      - name: right
        type: raid1
        members:
          - {type: file, path: right0.img, size: 1GiB}
          - {type: file, path: right1.img, size: 1GiB}
