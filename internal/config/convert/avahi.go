package convert

import (
	"maps"
	"slices"
	"strings"

	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
)

const (
	avahiConf       = "/etc/avahi/avahi-daemon.conf"
	noBrowseDomains = "only the domains that DNS recommends are offered for browsing; a client can still name any"
)

// Avahi converts avahi-daemon.conf. The drop-in also turns on all that takes the
// place of avahi-daemon.
func Avahi(m Machine) (Result, error) {
	text, err := m.readText(avahiConf)
	if err != nil && !isAbsent(err) {
		return Result{}, err
	}
	d, err := newDropIn(m, AvahiDropIn, "--replace-avahi")
	if err != nil {
		return Result{}, err
	}
	a := avahi{d, parseAvahi(d, text)}
	d.require("bus.avahi", Setting{})
	d.set("nss.avahi_socket", true, Setting{})
	a.publishing()
	a.hostName(m)
	a.families()
	a.interfaces()
	a.carryFlag("server/check-response-ttl", false, "mdns.require_ttl_255")
	if s, on := a.flag("reflector/enable-reflector", false); on {
		d.refuse(s, "dotlocal has no reflector, so the links would lose sight of each other's devices. Keep Avahi, or turn the reflector off and serve the other links with a [[proxy]]")
	}
	for _, id := range slices.Sorted(maps.Keys(a.file)) {
		if why := whyNotCarried(id, a.file[id].Value); why != "" {
			d.drop(a.file[id], "%s", why)
		}
	}
	return d.finish(), nil
}

type avahi struct {
	*dropIn
	file avahiFile
}

func (a avahi) flag(id string, unset bool) (Setting, bool) {
	s, ok := a.file.take(id)
	if !ok {
		return s, unset
	}
	if looksLikeYes(s.Value) && !isYes(s.Value) {
		a.drop(s, `taken for no, as avahi-daemon takes every value that does not begin with y, t or 1`)
	}
	return s, isYes(s.Value)
}

// carryFlag is for a key that has the same meaning and default as Avahi's.
func (a avahi) carryFlag(id string, unset bool, key string) {
	if s, on := a.flag(id, unset); on != unset {
		a.set(key, on, s)
	}
}

func (a avahi) publishing() {
	s, disabled := a.flag("publish/disable-publishing", false)
	a.set("responder.enabled", !disabled, s)
	a.set("responder.avahi_files", true, Setting{})
	a.carryFlag("publish/publish-addresses", true, "responder.addresses")
	a.carryFlag("publish/publish-workstation", false, "responder.workstation")
	ban, banned := a.flag("publish/disable-user-service-publishing", false)
	if s, ok := a.file.take("server/enable-dbus"); ok && !beginsWithAny(s.Value, "yYwW") {
		a.drop(s, "the bus is served all the same, but only for browsing and resolving; bus.avahi = false turns it off")
		ban, banned = s, true
	}
	if banned {
		a.set("bus.avahi_publish", false, ban)
	}
}

// hostName takes whichever of the two settings comes first.
func (a avahi) hostName(m Machine) {
	s, named := a.file.take("server/host-name")
	name := strings.TrimSpace(s.Value)
	byID, _ := a.file.take("server/host-name-from-machine-id")
	if beginsWithAny(byID.Value, "yY") && (!named || byID.Line < s.Line) {
		const idLength = 32
		id, _ := m.readText("/etc/machine-id")
		if len(id) < idLength {
			a.drop(byID, "the machine has no ID yet; set responder.hostname once it has")
		} else {
			s, name = byID, strings.ToLower(id[:idLength])
		}
	}
	if name == "" {
		return
	}
	host, err := dnssd.ParseHost(name)
	if err != nil || host.Depth() != 2 || !host.Below(wire.Local) {
		a.drop(s, "it is not one label in UTF-8, such as nas; the machine's own name is used")
		return
	}
	if strings.ContainsAny(name, `#;"'`) {
		a.drop(s, "quotes and comments are part of the name, as they are for avahi-daemon")
	}
	a.set("responder.hostname", name, s)
}

func (a avahi) families() {
	s4, ipv4 := a.flag("server/use-ipv4", true)
	s6, ipv6 := a.flag("server/use-ipv6", true)
	if !ipv4 && !ipv6 {
		a.drop(s6, "with use-ipv4 off as well, multicast DNS is turned off altogether")
		a.set("mdns.enabled", false, s6)
		return
	}
	a.set("mdns.enabled", true, Setting{})
	if !ipv4 {
		a.set("mdns.ipv4", false, s4)
	}
	if !ipv6 {
		a.set("mdns.ipv6", false, s6)
	}
	if s, on := a.flag("publish/publish-aaaa-on-ipv4", true); !on && ipv4 && ipv6 {
		a.drop(s, "both families' addresses are given over either; mdns.ipv6 = false hides those of IPv6")
	}
}

func (a avahi) interfaces() {
	allow, limited := a.file.take("server/allow-interfaces")
	deny, _ := a.file.take("server/deny-interfaces")
	allowed, denied := a.interfaceNames(allow), a.interfaceNames(deny)
	if limited && len(allowed) == 0 {
		a.drop(allow, "this leaves avahi-daemon no interface, and so all are excluded")
		deny, denied = allow, []string{"*"}
	}
	if len(allowed) > 0 {
		a.set("mdns.interfaces", allowed, allow)
	}
	if len(denied) > 0 {
		a.set("mdns.exclude_interfaces", denied, deny)
	}
	if slices.Contains(allowed, "lo") {
		a.drop(allow.withValue("lo"), "programs here still find what dotlocal publishes, but no other responder on loopback")
	}
	if s, on := a.flag("server/allow-point-to-point", false); on && !limited {
		a.drop(s, `a point-to-point link is used only if mdns.interfaces matches it, as ["*"] does`)
	}
}

// interfaceNames returns globs. avahi-daemon has no patterns, and ignores letter case.
func (a avahi) interfaceNames(s Setting) []string {
	var names []string
	for name := range strings.SplitSeq(s.Value, ",") {
		name = strings.TrimSpace(name)
		if strings.ContainsAny(name, "*?[\\\"' \t") || wire.Printable(name) != name {
			a.drop(s.withValue(name), "this matches no interface in avahi-daemon either, which takes whole names with commas between them")
			continue
		}
		for _, spelling := range []string{name, strings.ToLower(name)} {
			if name != "" && !slices.Contains(names, spelling) {
				names = append(names, spelling)
			}
		}
	}
	return names
}

// whyNotCarried describes a setting that has no key in dotlocal. It returns "" for a
// value that asks for what dotlocal does anyway, or that a stock file has.
func whyNotCarried(id, value string) string {
	const ownLimits = "dotlocal has limits of its own"
	yes, no := isYes(value), !isYes(value)
	is := func(values ...string) bool { return slices.Contains(values, strings.ToLower(strings.TrimSpace(value))) }
	unless := func(harmless bool, why string) string {
		if harmless {
			return ""
		}
		return why
	}
	switch id {
	case "server/domain-name":
		return unless(is("", "local", "local."), "dotlocal publishes only in local")
	case "server/browse-domains":
		return unless(is("", "local", "local."), noBrowseDomains)
	case "server/disallow-other-stacks":
		return unless(no, "dotlocal always shares port 5353")
	case "server/ratelimit-interval-usec":
		return unless(is("0", "1000000"), ownLimits)
	case "server/ratelimit-burst":
		return unless(is("0", "1000"), ownLimits)
	case "server/cache-entries-max", "server/clients-max":
		return unless(is("4096"), ownLimits)
	case "server/objects-per-client-max":
		return unless(is("1024"), ownLimits)
	case "server/entries-per-entry-group-max":
		return unless(is("32"), ownLimits)
	case "wide-area/enable-wide-area":
		return unless(yes, "a client that names a domain other than local is always answered from DNS")
	case "publish/publish-hinfo":
		return unless(no, "dotlocal publishes no HINFO record")
	case "publish/add-service-cookie":
		return unless(no, "dotlocal adds nothing to a service's TXT record")
	case "publish/publish-dns-servers":
		return unless(is(""), "dotlocal does not advertise DNS servers")
	case "publish/publish-resolv-conf-dns-servers":
		return unless(no, "dotlocal does not advertise DNS servers")
	case "rlimits/rlimit-as", "rlimits/rlimit-core", "rlimits/rlimit-data", "rlimits/rlimit-fsize", "rlimits/rlimit-nofile", "rlimits/rlimit-stack", "rlimits/rlimit-nproc":
		return unless(is("", "0", "3", "30", "300", "768", "4194304", "8388608"), `set the daemon's limits with "systemctl edit dotlocal"`)
	case "server/use-iff-running", "publish/publish-a-on-ipv6", "publish/publish-domain", "reflector/reflect-ipv", "reflector/reflect-filters":
		// These tune what is always right here, or what is refused or named elsewhere.
		return ""
	}
	group, _, _ := strings.Cut(id, "/")
	return "avahi-daemon 0.8 has no such key in [" + group + "]"
}
