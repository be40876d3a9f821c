#!/bin/sh
# Written by dotlocal install. Debian's pppd leaves the peer's servers to
# resolvconf's own hook as soon as there is a command of that name.
# shellcheck disable=SC2154
[ -x @DOTLOCAL@ ] || exit 0
case $PPP_IPPARAM in
nm-*-service-* | /org/freedesktop/NetworkManager/*) exit 0 ;; # it reports its own
esac
case $0 in
*/ip-down.d/*) @DOTLOCAL@ resolvconf -f -d "$PPP_IFACE.pppd" ;;
*)
	[ -n "$USEPEERDNS" ] && [ -n "$DNS1$DNS2" ] || exit 0
	for server in $DNS1 $DNS2; do
		printf 'nameserver %s\n' "$server"
	done | @DOTLOCAL@ resolvconf -a "$PPP_IFACE.pppd"
	;;
esac
