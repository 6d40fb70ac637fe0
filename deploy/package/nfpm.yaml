# The deb and the rpm. hack/package runs nfpm in a copy of this folder, with the
# files to install under root/.
name: shortstop
version: ${VERSION}
version_schema: none
arch: ${GOARCH}
section: net
priority: optional
maintainer: The shortstop authors
license: MIT
description: |-
  Validating DNS resolver that answers hot names from the kernel
  An XDP program limits each client's rate and answers cache hits, also while
  the daemon restarts. The daemon resolves and validates the rest.
depends: [systemd]

contents:
  - { src: root/usr/bin/shortstop, dst: /usr/bin/shortstop }
  - { dst: /etc/shortstop, type: dir }
  - { src: root/etc/shortstop/config.json, dst: /etc/shortstop/config.json, type: config|noreplace }
  - { src: root/usr/lib/systemd/system/*, dst: /usr/lib/systemd/system/ }
  - { src: root/usr/lib/sysusers.d/*, dst: /usr/lib/sysusers.d/ }
  - { src: root/usr/lib/tmpfiles.d/*, dst: /usr/lib/tmpfiles.d/ }
  - { src: root/usr/share/man/man1/*, dst: /usr/share/man/man1/ }
  - { src: root/usr/share/doc/shortstop, dst: /usr/share/doc/shortstop, type: tree }
  - { src: root/usr/share/bash-completion/completions/shortstop, dst: /usr/share/bash-completion/completions/ }
  - { src: root/usr/share/fish/vendor_completions.d/shortstop.fish, dst: /usr/share/fish/vendor_completions.d/ }
  - { src: root/usr/share/zsh/site-functions/_shortstop, dst: /usr/share/zsh/site-functions/, packager: rpm }
  - { src: root/usr/share/zsh/site-functions/_shortstop, dst: /usr/share/zsh/vendor-completions/, packager: deb }

overrides:
  deb:
    recommends: [ca-certificates]
    scripts: { postinstall: deb/postinst, preremove: deb/prerm, postremove: deb/postrm }
  rpm:
    recommends: [ca-certificates]
    scripts: { postinstall: rpm/post, preremove: rpm/preun, postremove: rpm/postun }

rpm:
  buildhost: localhost # the real name would make each build differ
