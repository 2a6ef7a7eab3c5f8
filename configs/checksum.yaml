# Checksums turn silent corruption into an I/O error. Repair needs an array above them.
volumes:
  checked:
    type: checksum # CRC32C, stored beside the data
    disk: {type: file, path: checked.img, size: 1GiB}
  digested:
    type: checksum
    algorithm: sha256
    verify: true # read back each write
    disk: {type: file, path: digested.img, size: 1GiB}
    attributes: {type: file, path: digests.img, size: 16MiB} # about 1% of the data
