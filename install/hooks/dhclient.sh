# Written by dotlocal install. dhclient-script sources this, and then hands
# each lease's servers to dotlocal instead of writing resolv.conf.
# shellcheck shell=sh disable=SC2154
if [ -x @DOTLOCAL@ ]; then
	case $reason in
	*6) dotlocal_key=$interface.ip6.dhclient ;;
	*) dotlocal_key=$interface.dhclient ;;
	esac
	make_resolv_conf() {
		dotlocal_servers="$new_domain_name_servers $new_dhcp6_name_servers"
		# Like dhclient-script, keep the old servers if the lease has none.
		[ "$dotlocal_servers" != " " ] || return 0
		{
			printf 'search %s\n' "$new_domain_name $new_domain_search $new_dhcp6_domain_search"
			for dotlocal_server in $dotlocal_servers; do
				printf 'nameserver %s\n' "$dotlocal_server"
			done
		} | @DOTLOCAL@ resolvconf -a "$dotlocal_key"
	}
	case $reason in
	EXPIRE | FAIL | RELEASE | STOP | EXPIRE6 | RELEASE6 | STOP6) @DOTLOCAL@ resolvconf -f -d "$dotlocal_key" ;;
	esac
fi
