package doctor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"dotlocal/install"
	"dotlocal/internal/config"
	"dotlocal/internal/front/control"
	"dotlocal/internal/host/portowner"
	"dotlocal/internal/host/resolvfile"
)

// stubPatience is for a question that the stub answers from memory.
const stubPatience = 3 * time.Second

func (e *exam) checkStub(ctx context.Context, f *findings) {
	if e.resolver.Misread {
		f.add(Problem, "resolv_conf_misread", "glibc skips servers or search domains that "+resolvfile.System+" lists.",
			"Save it as plain text with LF line ends and no byte-order mark, with each keyword in lower case at the start of its line.")
	}
	for _, fault := range install.Outdated() {
		f.add(Warning, "install_outdated", fault, "Run: "+installCommand())
	}
	if e.standalone() || e.Status == nil && !e.configKnown() {
		return
	}
	listeners := config.AddrPorts(e.State.Config.Stub.Listen)
	if errors.Is(e.DaemonErr, control.ErrNoDaemon) && checkPorts(listeners, f) {
		return
	}
	first := e.resolver.Servers[0]
	_, served := portowner.Find(portowner.UDP, resolvfile.Stub)
	forThisMachine := slices.ContainsFunc(listeners, func(l netip.AddrPort) bool {
		return l.Port() == resolvfile.Port && (l.Addr().IsLoopback() || l.Addr().IsUnspecified())
	})
	switch {
	case e.stubInUse():
		e.checkStubInUse(ctx, f)
	case first == resolvfile.Stub && !served:
		f.add(Problem, "stub_off", fmt.Sprintf("%s names %s, but nothing listens there.", resolvfile.System, first.Addr()),
			capital(e.set("stub.listen", with(listeners, first))),
			"Or start the resolver that used to listen there.", "Or name a real server in "+resolvfile.System+".")
	case e.State.DNS.Front != "":
		f.add(Note, "resolver_in_front", e.State.DNS.Front+" is in front of the stub, and passes on to it the names that are not its own.")
	case forThisMachine && installedForNSS():
		f.add(OK, "stub", fmt.Sprintf("Installed with --nss-only: .local works for glibc programs, and other names go to %s.", first.Addr()))
	case forThisMachine:
		e.reportBypass(listeners, f)
	case len(listeners) > 0:
		f.add(Note, "stub_elsewhere", fmt.Sprintf("The stub listens on %s only; this machine's programs ask %s.", list(listeners), first.Addr()))
	default:
		f.add(OK, "stub", fmt.Sprintf("The stub is off, as configured; other names go to %s.", first.Addr()))
	}
}

// takenPorts returns the programs that hold the addresses.
func takenPorts(listeners []netip.AddrPort) map[netip.AddrPort]portowner.Owner {
	owners := map[netip.AddrPort]portowner.Owner{}
	for _, addr := range listeners {
		for _, protocol := range []portowner.Protocol{portowner.UDP, portowner.TCP} {
			if owner, ok := portowner.Find(protocol, addr); ok {
				owners[addr] = owner
				break
			}
		}
	}
	return owners
}

// isOurs reports whether a port is held by the daemon, or by its socket unit.
func isOurs(owner portowner.Owner) bool {
	return owner.Program == "dotlocal" || owner.Program == "systemd" && hasUnit() && installedInFull()
}

// checkPorts reports whether another program holds one of the addresses.
func checkPorts(listeners []netip.AddrPort, f *findings) (taken bool) {
	owners := takenPorts(listeners)
	for _, addr := range slices.SortedFunc(maps.Keys(owners), netip.AddrPort.Compare) {
		owner := owners[addr]
		fix := []string{"To free the port, " + owner.Advice() + "."}
		switch {
		case isOurs(owner):
			fix = []string{"That daemon has lost its control socket, so " + remakeSockets()}
		case owner.Program == portowner.Resolved && addr == resolvfile.Stub:
			if hasUnit() {
				fix = []string{"Replace it: sudo dotlocal install --replace-resolved"}
			}
			fix = append(fix, "Or keep it: sudo dotlocal install --nss-only")
		}
		f.add(Problem, "port_taken", fmt.Sprintf("The stub cannot listen on %s: %s.", addr, owner), fix...)
	}
	return len(owners) > 0
}

// useStub ends a sentence with the way to make resolv.conf name only the stub.
func (e *exam) useStub(listeners []netip.AddrPort) string {
	switch {
	case !e.State.IsSelf(resolvfile.Stub):
		// That is the one address which install can use.
		return fmt.Sprintf("name only the stub (%s) in %s.", list(listeners), resolvfile.System)
	case e.Status == nil && !hasUnit():
		return "once the daemon runs, run: sudo dotlocal install"
	}
	return "run: sudo dotlocal install"
}

func (e *exam) reportBypass(listeners []netip.AddrPort, f *findings) {
	summary := fmt.Sprintf("%s sends programs to %s, past the stub.", resolvfile.System, e.resolver.Servers[0].Addr())
	if !e.resolver.Listed {
		summary = resolvfile.System + " names no server that glibc can read, so nothing uses the stub."
	}
	fix := []string{capital(e.useStub(listeners))}
	if e.resolver.Generated {
		fix = append(fix, "  Its comments name the program that wrote it. If that is a VPN client, disconnect it first.")
	}
	fix = append(fix, "Or, to do without the stub: sudo dotlocal install --nss-only")
	f.add(Problem, "stub_bypassed", summary, fix...)
}

func (e *exam) checkStubInUse(ctx context.Context, f *findings) {
	stub := e.resolver.Servers[0]
	if others := slices.DeleteFunc(slices.Clone(e.resolver.Servers), e.State.IsSelf); len(others) > 0 {
		f.add(Warning, "stub_not_alone", fmt.Sprintf("%s also names %s. musl asks all servers at once, and takes the first answer.", resolvfile.System, others[0].Addr()),
			capital(e.useStub(config.AddrPorts(e.State.Config.Stub.Listen))))
	}
	if e.Status == nil {
		return
	}
	for _, network := range []string{"udp", "tcp"} {
		client := dns.Client{Net: network, Timeout: stubPatience}
		if _, _, err := client.ExchangeContext(ctx, new(dns.Msg).SetQuestion("localhost.", dns.TypeA), stub.String()); err != nil {
			f.add(Problem, "stub_unreachable", fmt.Sprintf("The daemon listens on %s, but a query gets no reply: %v.", stub, err),
				"Let the firewall accept traffic on the loopback interface, ahead of its other rules:", "  nftables:  iif lo accept")
			return
		}
	}
	f.add(OK, "stub", fmt.Sprintf("The stub answers on %s, and %s names it.", stub, resolvfile.System))
}
