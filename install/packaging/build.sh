#!/bin/sh
# Leaves a .deb and an .rpm in build/. "make package" runs it.
set -eu
umask 022

stage=build/stage
rm -rf "$stage" build/dotlocal*.deb build/dotlocal*.rpm

# Versions must start with a digit, and sort by age between tags.
case ${VERSION#v} in
[0-9]*.*) PACKAGE_VERSION=$(echo "${VERSION#v}" | sed 's/-\(alpha\|beta\|rc\)/~\1/; s/-/+/; s/-/./g') ;;
*) PACKAGE_VERSION=0.0.0+$(git rev-list --count HEAD 2>/dev/null || echo 0).g$(echo "$VERSION" | tr - .) ;;
esac
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
GLIBC=$(objdump -p build/lib/libnss_*.so.2 | sed -n 's/.* GLIBC_\([0-9.]*\)$/\1/p' | sort -V | tail -n 1)
ARCH=$("$GO" env GOARCH)
export PACKAGE_VERSION SOURCE_DATE_EPOCH GLIBC ARCH

# The licences of the modules that are linked in must travel with the binaries.
licences() {
	"$GO" list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/dotlocal ./cgo |
		sort -u | { cat; echo "Go $("$GO" env GOROOT)"; } | while read -r module dir; do
		printf '==== %s\n\n' "$module"
		find "$dir" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'notice*' -o -iname 'copyright*' \) | sort | xargs -r -d '\n' cat
		echo
	done
}

# stage_files FORMAT LIBDIR
stage_files() {
	root=$stage/$1
	doc=$root/usr/share/doc/dotlocal
	"$MAKE" -s install-files DESTDIR="$root" PREFIX=/usr LIBDIR="$2"
	strip --strip-unneeded "$root$2"/libnss_*.so.2
	gzip -9n "$root"/usr/share/man/man8/*.8
	install -m 644 LICENSE "$doc/copyright"
	install -m 644 -t "$doc" docs/*.md
	licences | gzip -9n >"$doc/third-party-licences.gz"
}

# pack FORMAT
pack() {
	STAGE=$stage/$1 "$NFPM" package --config install/packaging/nfpm.yaml --packager "$1" --target build/
}

stage_files deb "/usr/lib${MULTIARCH:+/$MULTIARCH}"
mv "$root/usr/share/zsh/site-functions" "$root/usr/share/zsh/vendor-completions"
install -D -m 644 install/packaging/lintian-overrides "$root/usr/share/lintian/overrides/dotlocal"
printf 'dotlocal (%s) unstable; urgency=medium\n\n  * Built from the source tree; its commits are the history.\n\n -- %s  %s\n' \
	"$PACKAGE_VERSION" "$MAINTAINER" "$(date -Ru -d "@$SOURCE_DATE_EPOCH")" | gzip -9n >"$doc/changelog.gz"
pack deb

case $ARCH in
386 | arm) stage_files rpm /usr/lib ;;
*) stage_files rpm /usr/lib64 ;;
esac
chmod 755 "$root"/usr/lib*/libnss_*.so.2
pack rpm
