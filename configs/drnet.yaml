# DR-net: 25 members on a 5x5 torus, in two families of parity groups. Member (x, y) is number 5x + y.
# It survives any two losses and many larger ones; status says which next loss it would not.
volumes:
  torus:
    type: drnet
    parity: mpg       # or mpn, or fixed
    reconstruct: lazy # or eager
    members:
      - {name: d0, type: file, path: torus0.img, size: 256MiB}
      - {name: d1, type: file, path: torus1.img, size: 256MiB}
      - {name: d2, type: file, path: torus2.img, size: 256MiB}
      - {name: d3, type: file, path: torus3.img, size: 256MiB}
      - {name: d4, type: file, path: torus4.img, size: 256MiB}
      - {name: d5, type: file, path: torus5.img, size: 256MiB}
      - {name: d6, type: file, path: torus6.img, size: 256MiB}
      - {name: d7, type: file, path: torus7.img, size: 256MiB}
      - {name: d8, type: file, path: torus8.img, size: 256MiB}
      - {name: d9, type: file, path: torus9.img, size: 256MiB}
      - {name: d10, type: file, path: torus10.img, size: 256MiB}
      - {name: d11, type: file, path: torus11.img, size: 256MiB}
      - {name: d12, type: file, path: torus12.img, size: 256MiB}
      - {name: d13, type: file, path: torus13.img, size: 256MiB}
      - {name: d14, type: file, path: torus14.img, size: 256MiB}
      - {name: d15, type: file, path: torus15.img, size: 256MiB}
      - {name: d16, type: file, path: torus16.img, size: 256MiB}
      - {name: d17, type: file, path: torus17.img, size: 256MiB}
      - {name: d18, type: file, path: torus18.img, size: 256MiB}
      - {name: d19, type: file, path: torus19.img, size: 256MiB}
      - {name: d20, type: file, path: torus20.img, size: 256MiB}
      - {name: d21, type: file, path: torus21.img, size: 256MiB}
      - {name: d22, type: file, path: torus22.img, size: 256MiB}
      - {name: d23, type: file, path: torus23.img, size: 256MiB}
      - {name: d24, type: file, path: torus24.img, size: 256MiB}
