#!/bin/sh
# Written by dotlocal install. NetworkManager merges all servers into one list;
# this ties a VPN's domains to that VPN's own servers.
# shellcheck disable=SC2154
[ -x @DOTLOCAL@ ] || exit 0
case $2 in
vpn-up)
	servers="$VPN_IP4_NAMESERVERS $VPN_IP6_NAMESERVERS"
	[ "$servers" != " " ] || exit 0
	{
		printf 'search %s\n' "$VPN_IP4_DOMAINS $VPN_IP6_DOMAINS"
		for server in $servers; do
			printf 'nameserver %s\n' "$server"
		done
	} | @DOTLOCAL@ resolvconf -p -a "nm-$CONNECTION_UUID"
	;;
vpn-down) @DOTLOCAL@ resolvconf -f -d "nm-$CONNECTION_UUID" ;;
esac
