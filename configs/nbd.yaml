# A mirror of a local file and an export of another NBD server.
volumes:
  offsite:
    type: raid1
    spare_delay: 10m # how long a member may be away before a spare takes its place
    members:
      - {name: here, type: file, path: here.img, size: 64MiB}
      - name: there
        type: nbd
        uri: nbd://backup.example:10809/there # or nbds://, or nbd+unix:///there?socket=/run/nbd.sock
        size: 64MiB # refuse the export if it is smaller
        # tls: {ca: ca.pem, cert: client.pem, key: client.key} # with nbds://
