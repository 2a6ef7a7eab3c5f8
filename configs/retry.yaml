# Retries mask errors that come and go, such as bits flipped on a bad cable.
# The checksum finds the blocks that are wrong, and only those are read again.
volumes:
  patient:
    type: retry
    retries: 15
    backoff: 1ms # the first pause; later ones are longer
    disk:
      type: checksum
      disk: {type: file, path: patient.img, size: 1GiB}
