# Installation and packages. Included by the top Makefile.

PREFIX  ?= /usr/local
BINDIR  ?= $(PREFIX)/bin
DATADIR ?= $(PREFIX)/share
MANDIR  ?= $(DATADIR)/man
DOCDIR  ?= $(DATADIR)/doc/dotlocal
# glibc looks for NSS modules beside itself, whatever PREFIX is.
MULTIARCH = $(shell $(CC) -print-multiarch 2>/dev/null)
LIBDIR  ?= $(if $(MULTIARCH),/usr/lib/$(MULTIARCH),$(if $(shell test -d /usr/lib64 && ! test -L /usr/lib64 && echo y),/usr/lib64,/usr/lib))
# systemd looks under these two prefixes only.
SYSTEMD_PREFIX = $(or $(filter /usr,$(PREFIX)),/usr/local)
UNITDIR     ?= $(SYSTEMD_PREFIX)/lib/systemd/system
SYSUSERSDIR ?= $(SYSTEMD_PREFIX)/lib/sysusers.d
# And the system bus under this one.
BUSDIR ?= /usr/share/dbus-1/system.d

# sudo's PATH often lacks the Go of the official tarball.
ifeq ($(shell command -v $(GO)),)
GO := $(or $(wildcard /usr/local/go/bin/go),$(GO))
endif

NFPM_VERSION := v2.48.0
NFPM         := $(CACHE)/nfpm-$(NFPM_VERSION)/nfpm
MAINTAINER   ?= The dotlocal authors <maintainers@dotlocal.invalid>

MODULE_FILES := $(foreach m,mdns mdns4 mdns6 mdns_minimal mdns4_minimal mdns6_minimal,libnss_$(m).so.2)
# The admin enables these, not "dotlocal install".
OPT_IN_UNITS := dotlocal-ipv4ll@.service dotlocal-sleep-proxy@.service dotlocal-sleep.service
SERVICES     := dotlocal.service $(OPT_IN_UNITS)
UNIT_FILES   := $(SERVICES) dotlocal.socket dotlocal-stub.socket
# "dotlocal install" puts these in force. In a package they would clash with the
# files of avahi-daemon and systemd-resolved.
BUS_EXAMPLES := org.freedesktop.Avahi.service org.freedesktop.resolve1.service org.freedesktop.resolve1.policy
COMPLETIONS  := bash:bash-completion/completions/dotlocal zsh:zsh/site-functions/_dotlocal fish:fish/vendor_completions.d/dotlocal.fish

.PHONY: manuals install install-files uninstall package test-system

# The same command tree, built for this machine with a generator added.
manuals:
	rm -rf build/share && mkdir -p build/share/man
	CGO_ENABLED=0 GOOS= GOARCH= $(GO) build -trimpath -tags manpages -ldflags '-X main.version=$(VERSION)' -o build/share/dotlocal ./cmd/dotlocal
	build/share/dotlocal manpages build/share/man
	for shell in bash zsh fish; do build/share/dotlocal completion $$shell >build/share/completion.$$shell || exit; done
	rm build/share/dotlocal

install: build manuals
	@$(MAKE) --no-print-directory install-files
	@test -n '$(DESTDIR)' || echo 'The files are in place. "sudo dotlocal install" hooks them in.'

# Copies what is in build/. install(1) unlinks first, so running programs keep
# the modules that they have loaded.
install-files:
	@for module in $(MODULE_FILES); do \
		path='$(DESTDIR)$(LIBDIR)'/$$module; \
		if test -e "$$path" && ! grep -q dotlocal "$$path"; then \
			echo "$$path belongs to nss-mdns: remove that package first, or use make package" >&2; exit 1; \
		fi; \
	done
	install -D -m 755 -t '$(DESTDIR)$(BINDIR)' build/dotlocal
	install -D -m 644 -t '$(DESTDIR)$(LIBDIR)' $(addprefix build/lib/,$(MODULE_FILES))
	install -D -m 644 -t '$(DESTDIR)$(UNITDIR)' install/systemd/*.socket
	for unit in $(SERVICES); do \
		sed 's|@BINDIR@|$(BINDIR)|' install/systemd/$$unit.in >'$(DESTDIR)$(UNITDIR)'/$$unit && \
		chmod 644 '$(DESTDIR)$(UNITDIR)'/$$unit || exit; \
	done
	install -D -m 644 install/systemd/sysusers.conf '$(DESTDIR)$(SYSUSERSDIR)/dotlocal.conf'
	install -D -m 644 internal/config/sample.toml '$(DESTDIR)$(DOCDIR)/examples/config.toml'
	install -D -m 644 -t '$(DESTDIR)$(BUSDIR)' install/bus/dotlocal.conf
	install -m 644 -t '$(DESTDIR)$(DOCDIR)/examples' $(addprefix install/bus/,$(BUS_EXAMPLES))
	install -D -m 644 -t '$(DESTDIR)$(MANDIR)/man8' build/share/man/*.8
	for pair in $(COMPLETIONS); do \
		install -D -m 644 build/share/completion.$${pair%%:*} '$(DESTDIR)$(DATADIR)'/$${pair#*:} || exit; \
	done

# Unhooks first: without the program, resolv.conf would name nothing.
uninstall:
	if test -z '$(DESTDIR)' && test -x '$(BINDIR)/dotlocal'; then '$(BINDIR)/dotlocal' uninstall; fi
	if test -z '$(DESTDIR)' && test -d /run/systemd/system; then systemctl stop 'dotlocal-ipv4ll@*' 'dotlocal-sleep-proxy@*'; fi
	if test -z '$(DESTDIR)'; then systemctl --quiet --no-reload disable $(OPT_IN_UNITS) 2>/dev/null || true; fi
	for module in $(MODULE_FILES); do \
		if grep -qs dotlocal '$(DESTDIR)$(LIBDIR)'/$$module; then rm '$(DESTDIR)$(LIBDIR)'/$$module || exit; fi; \
	done
	for pair in $(COMPLETIONS); do rm -f '$(DESTDIR)$(DATADIR)'/$${pair#*:}; done
	rm -f '$(DESTDIR)$(BINDIR)/dotlocal' '$(DESTDIR)$(SYSUSERSDIR)/dotlocal.conf' '$(DESTDIR)$(DOCDIR)/examples/config.toml'
	rm -f '$(DESTDIR)$(BUSDIR)/dotlocal.conf' $(foreach file,$(BUS_EXAMPLES),'$(DESTDIR)$(DOCDIR)/examples/$(file)')
	rm -f $(foreach unit,$(UNIT_FILES),'$(DESTDIR)$(UNITDIR)/$(unit)') '$(DESTDIR)$(MANDIR)'/man8/dotlocal.8 '$(DESTDIR)$(MANDIR)'/man8/dotlocal-*.8
	rmdir '$(DESTDIR)$(DOCDIR)/examples' '$(DESTDIR)$(DOCDIR)' 2>/dev/null || true
	if test -z '$(DESTDIR)' && test -d /run/systemd/system; then systemctl daemon-reload; fi

package: build manuals $(NFPM)
	GO='$(GO)' MAKE='$(MAKE)' NFPM='$(NFPM)' VERSION='$(VERSION)' MAINTAINER='$(MAINTAINER)' \
		MULTIARCH='$(MULTIARCH)' install/packaging/build.sh

$(NFPM):
	GOOS= GOARCH= GOBIN=$(@D) $(GO) install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

# The packages and "make install" in a throw-away Debian, booted under systemd.
# Needs root, debootstrap, lintian and rpm, and takes minutes.
DEBIAN_ROOT := $(CACHE)/bookworm-3
RELEASE     := 7e10e7c
RELEASE_DEB := $(CACHE)/dotlocal-$(RELEASE).deb
test-system: package $(DEBIAN_ROOT) $(RELEASE_DEB)
	DOTLOCAL_DEBIAN_ROOT=$(DEBIAN_ROOT) DOTLOCAL_RELEASE_DEB=$(RELEASE_DEB) $(GOTEST) -parallel 3 $(TESTFLAGS) ./tests/install/system
	rm -rf build/unpacked && dpkg -x build/dotlocal_*.deb build/unpacked
	DOTLOCAL_MODULES=$(CURDIR)/build/unpacked/usr/lib/$(MULTIARCH) $(GOTEST) -run 'Soname|EveryBuffer|AnswersAreComplete' ./tests/nss

# The last release, to upgrade from.
$(RELEASE_DEB):
	rm -rf $@.partial && mkdir -p $@.partial
	git archive $(RELEASE) | tar -x -C $@.partial
	$(MAKE) -C $@.partial package VERSION=0.0.0
	mv $@.partial/build/dotlocal_*.deb $@
	rm -rf $@.partial

# The neighbours are only downloaded; each test installs those that it needs.
$(DEBIAN_ROOT):
	rm -rf --one-file-system $@.partial
	unshare -m debootstrap --variant=minbase --include=systemd,systemd-sysv,dbus,iproute2,make,gcc,libc6-dev,git bookworm $@.partial
	for packages in 'libnss-mdns systemd-resolved network-manager network-manager-openvpn rpm' 'avahi-daemon avahi-utils libnss-resolve polkitd dbus-broker' resolvconf openresolv; do \
		chroot $@.partial apt-get -qy install --download-only --no-install-recommends $$packages || exit; \
	done
	mv $@.partial $@
