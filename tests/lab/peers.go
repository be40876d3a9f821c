package lab

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/netip"
	"strings"

	"github.com/miekg/dns"
)

// Python is Debian's interpreter, the one that sees python3-zeroconf.
const Python = "/usr/bin/python3"

// A Service is a DNS-SD service for a peer to publish.
type Service struct {
	Instance string // "Office Printer"
	Type     string // "_ipp._tcp"
	Port     int
	TXT      []string // "rp=queue"
}

// XML returns the service as one of Avahi's service files.
func (s Service) XML() string {
	escape := strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;").Replace
	var txt strings.Builder
	for _, entry := range s.TXT {
		fmt.Fprintf(&txt, "    <txt-record>%s</txt-record>\n", escape(entry))
	}
	return fmt.Sprintf(`<?xml version="1.0" standalone="no"?>
<!DOCTYPE service-group SYSTEM "avahi-service.dtd">
<service-group>
  <name>%s</name>
  <service>
    <type>%s</type>
    <port>%d</port>
%s  </service>
</service-group>
`, escape(s.Instance), s.Type, s.Port, &txt)
}

// Avahi configures avahi-daemon. The zero value publishes the host's name.
type Avahi struct {
	Services []Service
	// Hosts are further names to publish, such as "nas.local".
	Hosts map[string]netip.Addr
	// Server and Publish are further lines for those sections of its configuration.
	Server, Publish string
	// Bus has it serve the bus of [Host.StartBus].
	Bus bool
}

// StartAvahi starts avahi-daemon and waits until its names are established,
// which takes a second or two. It announces them for a few seconds more.
func (h *Host) StartAvahi(config Avahi) *Process {
	h.t.Helper()
	h.WriteFile("/etc/avahi/avahi-daemon.conf", fmt.Sprintf(
		"[server]\nenable-dbus=%s\nuse-ipv4=yes\nuse-ipv6=yes\n%s\n[wide-area]\nenable-wide-area=no\n"+
			"[publish]\npublish-hinfo=no\npublish-workstation=no\n%s\n", map[bool]string{true: "yes", false: "no"}[config.Bus], config.Server, config.Publish))
	var hosts strings.Builder
	for name, addr := range config.Hosts {
		fmt.Fprintln(&hosts, addr, name)
	}
	h.WriteFile("/etc/avahi/hosts", hosts.String())
	for i, service := range config.Services {
		h.WriteFile(fmt.Sprintf("/etc/avahi/services/%d.service", i), service.XML())
	}
	p := h.Start("avahi-daemon", "--no-chroot", "--no-drop-root", "--no-rlimits")
	p.WaitFor("Server startup complete")
	p.WaitUntil("establish its names", func() bool {
		return strings.Count(p.Stderr(), "successfully established") >= len(config.Services)+len(config.Hosts)
	})
	return p
}

const zeroconfScript = `
import json, signal, sys
from zeroconf import IPVersion, ServiceInfo, Zeroconf

host, addresses, services = json.loads(sys.argv[1])
families = {":" in address for address in addresses}
version = IPVersion.All if len(families) == 2 else IPVersion.V6Only if True in families else IPVersion.V4Only
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
zeroconf = Zeroconf(ip_version=version)
for service in services:
    kind = service["Type"] + ".local."
    zeroconf.register_service(ServiceInfo(
        kind, service["Instance"] + "." + kind, port=service["Port"], server=host + ".local.",
        properties=dict(entry.partition("=")[::2] for entry in service["TXT"] or []),
        parsed_addresses=addresses))
print("registered", flush=True)
signal.sigwait([signal.SIGTERM])
zeroconf.close()
`

// StartZeroconf publishes services with python-zeroconf, which answers for the
// host's name only as the target of a service. Stop makes it say goodbye.
func (h *Host) StartZeroconf(first Service, more ...Service) *Process {
	h.t.Helper()
	argument, err := json.Marshal([]any{h.Name, h.NICs[0].Addrs(), append([]Service{first}, more...)})
	must(h.t, "describe the services", err)
	if probe := h.Run(Python, "-c", "import importlib.util as u; exit(not u.find_spec('zeroconf'))"); probe.Code != 0 {
		Unavailable(h.t, "python3-zeroconf is not unpacked")
	}
	h.WriteFile("/run/publish.py", zeroconfScript)
	p := h.Start(Python, "/run/publish.py", string(argument))
	p.WaitFor("registered")
	return p
}

// Resolved configures systemd-resolved.
type Resolved struct {
	// MulticastDNS is "resolve" (the default), "yes" to answer as well, or "no".
	MulticastDNS string
	// Extra holds further lines for the [Resolve] section, such as "DNS=192.0.2.2".
	Extra string
}

// StartResolved starts systemd-resolved and waits until it serves nss-resolve
// ("hosts: resolve") and, unless that is turned off, its stub.
func (h *Host) StartResolved(config Resolved) *Process {
	h.t.Helper()
	if Rootless() {
		Unavailable(h.t, "systemd-resolved changes user, which takes real root")
	}
	mode := cmp.Or(config.MulticastDNS, "resolve")
	h.WriteFile("/etc/systemd/resolved.conf", fmt.Sprintf(
		"[Resolve]\nFallbackDNS=\nDNSSEC=no\nLLMNR=no\nMulticastDNS=%s\n%s\n", mode, config.Extra))
	for _, nic := range h.NICs {
		h.WriteFile(fmt.Sprint("/run/systemd/netif/links/", nic.Index),
			"ADMIN_STATE=configured\nOPER_STATE=routable\nMDNS="+mode+"\n")
	}
	cmd := h.Command("/usr/lib/systemd/systemd-resolved")
	cmd.Env = append(cmd.Env, "SYSTEMD_LOG_TARGET=console")
	p := h.StartCmd(cmd)
	// It writes this file last, before it enters its event loop.
	p.WaitUntil("start", func() bool { return h.Exists("/run/systemd/resolve/stub-resolv.conf") })
	return p
}

// Zones maps the origin of each zone to its records, in master-file form. The
// SOA and NS records are added.
type Zones map[string]string

// StartNSD serves zones on port 53 of every address of the host.
func (h *Host) StartNSD(zones Zones) *Process {
	h.t.Helper()
	config := `server:
  username: ""
  chroot: ""
  database: ""
  zonesdir: /run/nsd
  pidfile: ""
  zonelistfile: zone.list
  xfrdfile: ""
  xfrdir: /run/nsd
  server-count: 1
  rrl-ratelimit: 0
  rrl-whitelist-ratelimit: 0
remote-control:
  control-enable: no
`
	for origin, records := range zones {
		origin = dns.Fqdn(origin)
		config += fmt.Sprintf("zone:\n  name: %q\n  zonefile: %q\n", origin, "db."+origin)
		h.WriteFile("/run/nsd/db."+origin,
			"$TTL 300\n@ SOA ns.example. admin.example. 1 3600 600 86400 300\n@ NS ns.example.\n"+records+"\n")
	}
	h.WriteFile("/run/nsd/nsd.conf", config)
	p := h.Start("nsd", "-d", "-c", "/run/nsd/nsd.conf")
	p.WaitFor("nsd started")
	return p
}

// StartUnbound starts Unbound, open to all clients and without validation.
// config continues its "server:" section, and must name an interface.
func (h *Host) StartUnbound(config string) *Process {
	h.t.Helper()
	h.WriteFile("/run/unbound/unbound.conf", `remote-control:
  control-enable: no
server:
  username: ""
  chroot: ""
  directory: /run/unbound
  pidfile: ""
  use-syslog: no
  module-config: iterator
  access-control: 0.0.0.0/0 allow
  access-control: ::/0 allow
`+config+"\n")
	p := h.Start("unbound", "-d", "-c", "/run/unbound/unbound.conf")
	p.WaitFor("start of service")
	return p
}

// StartDnsmasq starts dnsmasq with no configuration but flags.
func (h *Host) StartDnsmasq(flags ...string) *Process {
	h.t.Helper()
	mode := []string{"--keep-in-foreground", "--user=root", "--group=root"}
	if Rootless() {
		mode = []string{"--no-daemon"} // The only mode that leaves its groups alone.
	}
	args := append([]string{"dnsmasq", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--pid-file=", "--log-facility=-"}, mode...)
	p := h.Start(append(args, flags...)...)
	p.WaitFor("started, version")
	return p
}

// StartNSCD starts nscd with its hosts cache on.
func (h *Host) StartNSCD() *Process {
	h.t.Helper()
	h.WriteFile("/run/nscd/nscd.conf", "enable-cache hosts yes\npersistent hosts no\nshared hosts no\n"+
		"positive-time-to-live hosts 600\nnegative-time-to-live hosts 20\n")
	p := h.Start("nscd", "--foreground", "--config-file", "/run/nscd/nscd.conf")
	p.WaitUntil("listen", func() bool { return h.Exists("/run/nscd/socket") })
	return p
}

// Firewall loads an nftables ruleset in place of the host's current one.
func (h *Host) Firewall(ruleset string) {
	h.t.Helper()
	h.WriteFile("/run/ruleset.nft", "flush ruleset\n"+ruleset+"\n")
	h.MustRun("nft", "-f", "/run/ruleset.nft")
}
