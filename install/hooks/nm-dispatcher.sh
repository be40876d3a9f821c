#!/bin/sh
# Written by dotlocal install. NetworkManager merges all servers into one list;
# this ties the domains of a VPN, and those that any profile routes with "~", to
# that connection's own servers.
# shellcheck disable=SC2154
[ -x @DOTLOCAL@ ] || exit 0
set -f
name=nm-$CONNECTION_UUID
forget() { @DOTLOCAL@ resolvconf -f -d "*$name"; }
profile() { LC_ALL=C nmcli -g "$1" connection show uuid "$CONNECTION_UUID" 2>/dev/null; }

case $2 in
vpn-up)
	servers="$VPN_IP4_NAMESERVERS $VPN_IP6_NAMESERVERS" domains="$VPN_IP4_DOMAINS $VPN_IP6_DOMAINS"
	# IPsec may have no device of its own.
	[ "$VPN_IP_IFACE" = "$DEVICE_IP_IFACE" ] || device=$VPN_IP_IFACE
	;;
up | reapply | dhcp4-change | dhcp6-change)
	servers="$IP4_NAMESERVERS $IP6_NAMESERVERS" domains="$IP4_DOMAINS $IP6_DOMAINS" device=$DEVICE_IP_IFACE
	;;
vpn-down | down) forget; exit ;;
*) exit 0 ;;
esac

# The environment has only the domains that the other side offered.
search=$({ profile ipv4.dns-search,ipv6.dns-search || sed -n 's/^dns-search=//p' "${CONNECTION_FILENAME:-/dev/null}"; } | tr ',;\n' '   ')
case $2:$search in
*~*)
	if profile GENERAL.DEFAULT,GENERAL.DEFAULT6 | grep -qx yes; then
		# It carries all traffic. An uplink's servers are the default already.
		if [ "$2" = vpn-up ] || [ "$(profile connection.type)" = wireguard ]; then
			search="$search ~."
		else
			servers=
		fi
	fi
	;;
vpn-up:*) ;;
*) servers= ;;
esac

case $servers in
*[!\ ]*) ;;
*) forget; exit ;;
esac
{
	printf 'search %s\n' "$search $domains"
	for server in $servers; do
		printf 'nameserver %s\n' "$server"
	done
} | @DOTLOCAL@ resolvconf -p -a "${device:+$device.}$name"
