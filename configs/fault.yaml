# An array to practise on. Every member has a fault layer, so while it runs you can try:
#   vlsdctl fault drill d0 stop
#   vlsdctl fault drill d2 bad=2MiB+64KiB
#   vlsdctl fault drill d0 clear
volumes:
  drill:
    type: raid5
    each: [retry, checksum, fault]
    members:
      - {name: d0, type: file, path: drill0.img, size: 64MiB}
      - {name: d1, type: file, path: drill1.img, size: 64MiB}
      - name: d2 # this one is faulty from the start
        type: fault
        ber: 1e-8 # the chance that a bit is read flipped
        latency: 100us
        seed: 7
        disk: {type: file, path: drill2.img, size: 64MiB}
