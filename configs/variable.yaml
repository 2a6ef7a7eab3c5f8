# A thin disk: a petabyte of addresses, of which a gigabyte can be in use.
# Trimmed space is reused. When the backing disk is full, writes get ENOSPC and nothing is harmed.
volumes:
  thin:
    type: variable
    size: 1PiB
    disk: {type: file, path: thin.img, size: 1GiB}
