package doctor

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/config"
	"dotlocal/internal/control"
	"dotlocal/internal/portowner"
	"dotlocal/internal/resolvfile"
)

// stubPatience is for a question that the stub answers from memory.
const stubPatience = 3 * time.Second

func (e *exam) checkStub(ctx context.Context, f *findings) {
	if e.resolver.Misread {
		f.add(Problem, "resolv_conf_misread", "glibc skips servers or search domains that "+resolvfile.System+" lists.",
			"Save it as plain text with LF line ends and no byte-order mark, with each keyword in lower case at the start of its line.")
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
			fmt.Sprintf("Put %q in stub.listen and reload, start the resolver that used to listen there, or name a real server.", first))
	case forThisMachine:
		e.reportBypass(f)
	case len(listeners) > 0:
		f.add(Note, "stub_elsewhere", fmt.Sprintf("The stub listens on %s only; this machine's programs ask %s.", list(listeners), first.Addr()))
	default:
		f.add(OK, "stub", fmt.Sprintf("The stub is off, as configured; other names go to %s.", first.Addr()))
	}
}

// checkPorts reports whether another program holds one of the addresses.
func checkPorts(listeners []netip.AddrPort, f *findings) (taken bool) {
	for _, addr := range listeners {
		owner, ok := portowner.Find(portowner.UDP, addr)
		if !ok {
			owner, ok = portowner.Find(portowner.TCP, addr)
		}
		if !ok {
			continue
		}
		fix := []string{"To free the port, " + owner.Advice() + "."}
		switch owner.Program {
		case portowner.Resolved:
			fix = []string{"Replace it: sudo dotlocal install --replace-resolved", "Or keep it: sudo dotlocal install --nss-only"}
		case "dotlocal":
			fix = []string{"That daemon has lost its control socket. Restart it: sudo systemctl restart dotlocal.socket dotlocal"}
		}
		f.add(Problem, "port_taken", fmt.Sprintf("The stub cannot listen on %s: %s.", addr, owner), fix...)
		taken = true
	}
	return taken
}

func (e *exam) reportBypass(f *findings) {
	summary := fmt.Sprintf("%s sends programs to %s, past the stub.", resolvfile.System, e.resolver.Servers[0].Addr())
	if !e.resolver.Listed {
		summary = resolvfile.System + " names no server that glibc can read, so nothing uses the stub."
	}
	fix := []string{"Run: sudo dotlocal install", "Or, to do without the stub: sudo dotlocal install --nss-only"}
	if e.resolver.Generated {
		fix = append(fix, "Its comments name the program that wrote it. If that is a VPN client, this lasts until it disconnects.")
	}
	f.add(Problem, "stub_bypassed", summary, fix...)
}

func (e *exam) checkStubInUse(ctx context.Context, f *findings) {
	stub := e.resolver.Servers[0]
	if others := slices.DeleteFunc(slices.Clone(e.resolver.Servers), e.State.IsSelf); len(others) > 0 {
		f.add(Warning, "stub_not_alone", fmt.Sprintf("%s also names %s. musl asks all servers at once, and takes the first answer.", resolvfile.System, others[0].Addr()),
			"Run: sudo dotlocal install")
	}
	if e.Status == nil {
		return
	}
	for _, network := range []string{"udp", "tcp"} {
		client := dns.Client{Net: network, Timeout: stubPatience}
		if _, _, err := client.ExchangeContext(ctx, new(dns.Msg).SetQuestion("localhost.", dns.TypeA), stub.String()); err != nil {
			f.add(Problem, "stub_unreachable", fmt.Sprintf("The daemon listens on %s, but a query gets no reply: %v.", stub, err),
				"Let the firewall accept traffic on the loopback interface: iif lo accept")
			return
		}
	}
	f.add(OK, "stub", fmt.Sprintf("The stub answers on %s, and %s names it.", stub, resolvfile.System))
}
