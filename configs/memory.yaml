# Scratch space in memory. It is empty again whenever vlsd starts.
volumes:
  scratch:
    type: memory
    size: 1GiB # only what is written takes memory
