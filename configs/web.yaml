# Disks on a web server.
volumes:
  installer: # read-only: any static server that honours Range will do
    type: web
    uri: http://files.example/installer.iso
  archive: # writable, because the URI ends in a slash: objects kept with PUT, GET and DELETE
    type: web
    uri: http://files.example/archive/
    size: 1GiB
