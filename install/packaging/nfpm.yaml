# build.sh stages the files and sets the variables.
name: dotlocal
arch: ${ARCH}
version: ${PACKAGE_VERSION}
version_schema: none
section: net
priority: optional
maintainer: ${MAINTAINER}
license: MIT
description: |-
  stub resolver and NSS modules for multicast DNS
  dotlocal resolves names such as printer.local on the local link, and forwards
  and caches all others. Installing the package serves glibc programs, as
  nss-mdns does. Run "dotlocal install" to serve every program.
contents:
  - src: ${STAGE}/usr
    dst: /usr
    type: tree
    expand: true
scripts:
  preinstall: install/packaging/preinst
  preremove: install/packaging/prerm
  postremove: install/packaging/postrm
overrides:
  deb:
    depends: ["libc6 (>= ${GLIBC})"]
    provides: [libnss-mdns (= 0.15.1)]
    conflicts: [libnss-mdns]
    replaces: [libnss-mdns]
    scripts:
      postinstall: install/packaging/postinst
  rpm:
    depends: ["glibc >= ${GLIBC}"]
    provides: [nss-mdns = 0.15.1-100]
    replaces: [nss-mdns]
deb:
  compression: xz
  triggers:
    activate_noawait: [ldconfig]
rpm:
  scripts:
    # After the scripts of an outgoing nss-mdns, which edit the same line.
    posttrans: install/packaging/postinst
