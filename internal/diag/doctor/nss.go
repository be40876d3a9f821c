package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strings"

	"dotlocal/internal/diag/glibc"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/nsswitch"
	"dotlocal/nss"
)

const recommendedLine = "hosts: files " + nsswitch.Entry + " dns"

func (e *exam) checkNSS(ctx context.Context, f *findings) {
	switch {
	case errors.Is(e.hostsErr, fs.ErrPermission):
		f.add(Problem, "nsswitch_invalid", e.hostsErr.Error(), "Let everyone read it: sudo chmod 644 "+nsswitch.Path)
		return
	case e.hostsErr != nil:
		f.add(Problem, "nsswitch_invalid", e.hostsErr.Error(), "Replace it by a plain file with the line: "+recommendedLine)
		return
	case e.hosts == nil:
		f.add(Note, "no_glibc", "This machine has no glibc, so programs reach dotlocal through the stub alone.")
		return
	}
	misread := false
	for _, p := range e.hosts.Problems {
		level := Warning
		if p.Fatal || p.Line == unendedLine() && strings.Contains(p.Text, "newline") {
			level, misread = Problem, true
		}
		cause, remedy, _ := strings.Cut(p.Text, "; ")
		if remedy == "" {
			remedy = "write it as in: " + recommendedLine
		}
		f.add(level, "nsswitch_invalid", fmt.Sprintf("%s:%d: %s.", nsswitch.Path, p.Line, cause), capital(remedy))
	}
	if misread {
		return
	}
	before := len(*f)
	e.checkHostsLine(f)
	for _, s := range e.hosts.Sources {
		if s.IsMDNS() {
			e.checkModule(s.Name, f)
		}
	}
	if e.Status != nil {
		if conn, err := new(net.Dialer).DialContext(ctx, "unix", nss.SocketPath); err == nil {
			_ = conn.Close()
		} else {
			f.add(Problem, "nss_socket", fmt.Sprintf("The modules cannot reach the daemon: %v.", err), capital(remakeSockets()))
		}
	}
	if len(*f) == before {
		f.add(OK, "nss", fmt.Sprintf("The NSS module is installed and listed (%s:%d).", nsswitch.Path, e.hosts.Line))
	}
}

// unendedLine returns the number of the file's last line if that has no newline.
func unendedLine() int {
	data, _ := os.ReadFile(nsswitch.Path)
	if len(data) == 0 || data[len(data)-1] == '\n' {
		return 0
	}
	return 1 + strings.Count(string(data), "\n")
}

func (e *exam) checkHostsLine(f *findings) {
	sources := e.hosts.Sources
	where := fmt.Sprintf("%s:%d", nsswitch.Path, e.hosts.Line)
	if e.hosts.Line == 0 {
		where = nsswitch.Path + " has none"
	}
	asksDNS := func(s nsswitch.Source) bool { return s.Name == "dns" || s.Name == "resolve" && glibc.ResolvedAnswers() }
	if !slices.ContainsFunc(sources, asksDNS) {
		f.add(Problem, "dns_unlisted", fmt.Sprintf("No source on the hosts line asks DNS (%s), so ordinary names do not resolve.", where),
			"Add dns at its end, as in: "+recommendedLine)
	}
	e.checkResolveSource(where, f)
	at := slices.IndexFunc(sources, nsswitch.Source.IsMDNS)
	if at < 0 {
		f.add(Problem, "module_unlisted", fmt.Sprintf("The hosts line has no mdns module (%s).", where),
			"Run: "+installCommand(), "Or write the line yourself: "+recommendedLine)
		return
	}
	for _, s := range sources[:at] {
		_, installed := glibc.FindModule(s.Name)
		status := nsswitch.NotFound
		if s.Name != "files" && !asksDNS(s) && (!installed || s.Name == "resolve") {
			status = nsswitch.Unavail
		}
		move := fmt.Sprintf("Move %q in front of %s.", sources[at], wire.Printable(s.Name))
		switch {
		case s.Name == "dns" && e.stubInUse(), asksDNS(s) && s.Name == "resolve" && e.servesResolve():
			// The daemon answers for the link there too.
		case s.Stops(status):
			f.add(Problem, "module_shadowed", fmt.Sprintf("%q ends every lookup before %s is asked (%s).", s, sources[at].Name, where), move)
			return
		case asksDNS(s):
			f.add(Warning, "module_late", fmt.Sprintf("%s comes before %s (%s), so .local names go to it first.", s.Name, sources[at].Name, where), move)
			return
		}
	}
}

func (e *exam) checkModule(source string, f *findings) {
	const reinstall = "Install dotlocal's package, or from its source: sudo make install"
	switch module, ok := glibc.FindModule(source); {
	case !ok:
		f.add(Problem, "module_missing", fmt.Sprintf("The hosts line lists %s, but glibc finds no %s that it can load.", source, glibc.ModuleFile(source)), reinstall)
	case module.Private:
		f.add(Problem, "module_unreadable", fmt.Sprintf("Ordinary users cannot read %s.", module.Path), "Run: sudo chmod 644 "+module.Path)
	case !module.Ours && !e.State.Config.NSS.AvahiSocket && e.configKnown():
		f.add(Problem, "module_foreign", fmt.Sprintf("%s belongs to nss-mdns: it asks Avahi, not dotlocal.", module.Path),
			"Remove nss-mdns. "+reinstall,
			"Or keep it: stop Avahi, "+e.setAndRestart("nss.avahi_socket", "true"))
	}
}
