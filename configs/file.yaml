# A file or block device, served byte for byte. It has no checksums and no redundancy.
volumes:
  plain:
    type: file
    path: plain.img # relative to this file
    size: 1GiB      # made, sparse, with the volume; leave it out for a file that exists
    # direct: true  # bypass the page cache
    # read_only: true
