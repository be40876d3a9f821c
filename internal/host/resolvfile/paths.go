package resolvfile

import "net/netip"

// The files that dotlocal itself writes or owns.
const (
	// System is the file that libc reads.
	System = "/etc/resolv.conf"

	// RunDir holds the two generated files. The paths are systemd-resolved's
	// because they are the ones that other software knows: AppArmor's stock
	// rules let confined programs follow /etc/resolv.conf to StubFile and
	// to few other places, and Docker and Podman open UpstreamsFile whenever
	// the only name server is 127.0.0.53.
	RunDir        = "/run/systemd/resolve"
	StubFile      = RunDir + "/stub-resolv.conf"
	UpstreamsFile = RunDir + "/resolv.conf"
	// Displaced holds the servers that were written through the link to StubFile,
	// once that file has been made anew.
	Displaced = RunDir + "/displaced-resolv.conf"

	// ResolvedStatic is the file of systemd-resolved's package that names the stub.
	ResolvedStatic = "/usr/lib/systemd/resolv.conf"

	// Static holds servers that the admin prefers to those from DHCP.
	Static = "/etc/dotlocal/resolv.conf"
	// Original holds what System said before installation. DHCP supersedes
	// it, as it would have superseded System.
	Original = "/etc/dotlocal/original-resolv.conf"

	// FragmentDir holds what `resolvconf -a` was given. It is root's, unlike
	// DaemonDir.
	FragmentDir = "/run/dotlocal-resolvconf"
	// DhcpcdDir is where dhcpcd keeps fragments when it finds no resolvconf.
	DhcpcdDir = "/run/dhcpcd/hook-state/resolv.conf"
	// DaemonDir belongs to the user that the daemon runs as.
	DaemonDir = "/run/dotlocal"
	// LinksFile holds the links' settings from the bus, for the next start.
	LinksFile = DaemonDir + "/links.json"
	// NetworkdLinks has systemd-networkd's file for each link, named by its index.
	NetworkdLinks = "/run/systemd/netif/links"
)

// Stub is the address that an installed resolv.conf names.
var Stub = netip.MustParseAddrPort("127.0.0.53:53")

// ProxyStub is where systemd-resolved serves unicast DNS alone.
var ProxyStub = netip.MustParseAddrPort("127.0.0.54:53")
