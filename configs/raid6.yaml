# Two parities. It survives the loss of any two members, and holds four members' worth of data.
volumes:
  tank:
    type: raid6
    chunk: 64KiB            # fixed at creation
    each: [retry, checksum] # the default
    timeout: 30s            # a member that takes longer over one call is dropped
    rebuild_rate: 100MiB/s  # for each member
    members:
      - {name: d0, type: file, path: tank0.img, size: 1GiB}
      - {name: d1, type: file, path: tank1.img, size: 1GiB}
      - {name: d2, type: file, path: tank2.img, size: 1GiB}
      - {name: d3, type: file, path: tank3.img, size: 1GiB}
      - {name: d4, type: file, path: tank4.img, size: 1GiB}
      - {name: d5, type: file, path: tank5.img, size: 1GiB}
    spares:
      - {name: s0, type: file, path: tank-spare.img, size: 1GiB}
health:
  mode: auto # copy a drive that is predicted to fail onto the spare
  horizon: 60d
