package avahi

import (
	"strings"
	"testing"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// startPrinter starts an IPP Everywhere printer that keeps its jobs in /run/spool.
func startPrinter(h *lab.Host, name string) *lab.Process {
	h.MustRun("mkdir", "-p", "/run/spool", "/run/keys")
	return h.Start("ippeveprinter", "-v", "-k", "-d", "/run/spool", "-K", "/run/keys", "-p", "8631", "-f", "application/pdf,text/plain", name)
}

// startCUPS starts cupsd with its state in /run, sharing its queues as Debian's does.
func startCUPS(h *lab.Host) *lab.Process {
	h.MustRun("mkdir", "-p", "/run/cups/spool/tmp", "/run/cups/cache", "/run/cups/state", "/etc/cups/ssl")
	h.WriteFile("/etc/cups/cups-files.conf", "RequestRoot /run/cups/spool\nTempDir /run/cups/spool/tmp\nCacheDir /run/cups/cache\nStateDir /run/cups/state\n"+
		"ErrorLog stderr\nAccessLog /run/cups/access\nPageLog /run/cups/pages\nPrintcap /run/cups/printcap\nSystemGroup root\n")
	h.WriteFile("/etc/cups/cupsd.conf", "LogLevel info\nPort 631\nListen /run/cups/cups.sock\nBrowsing Yes\nBrowseLocalProtocols dnssd\n"+
		"<Location />\nOrder allow,deny\nAllow all\n</Location>\n<Policy default>\n<Limit All>\nOrder deny,allow\n</Limit>\n</Policy>\n")
	// The package's installation script would link the backend in.
	h.MustRun("sh", "-c", "cd /usr/lib/cups && install -m 700 backend-available/dnssd backend/")
	p := h.Start("cupsd", "-f")
	p.WaitUntil("listen", func() bool { return strings.Contains(h.Run("lpstat", "-r").Stdout, "is running") })
	return p
}

func awaitPage(t *testing.T, printer *lab.Host, text string) {
	t.Helper()
	lab.Eventually(t, "the printer has the page", func() bool { return printer.Run("grep", "-rq", text, "/run/spool").Code == 0 })
}

func TestCUPSPrintsToAPrinterThatItFoundAndSharesTheQueue(t *testing.T) {
	o := newOffice(t, publishing)
	o.pc.InstallModules()
	o.pc.SetHostsLine("files mdns4_minimal [NOTFOUND=return] dns")
	startPrinter(o.other, "Hall Laser")
	o.awaitSeen("=", `Hall\032Laser;_ipp._tcp`)
	startCUPS(o.pc)
	var uri string
	lab.Eventually(t, "cupsd finds the printer", func() bool {
		_, found, _ := strings.Cut(o.pc.MustRun("lpinfo", "--include-schemes", "dnssd", "-v"), "network ")
		uri, _, _ = strings.Cut(found, "\n")
		return strings.HasPrefix(uri, "dnssd://Hall%20Laser._ipp")
	})
	o.pc.MustRun("lpadmin", "-p", "hall", "-D", "Hall", "-E", "-v", uri, "-o", "printer-is-shared=true")
	o.pc.WriteFile("/run/page", "a page for the hall\n")
	o.pc.MustRun("lp", "-d", "hall", "-o", "document-format=text/plain", "/run/page")
	awaitPage(t, o.other, "a page for the hall")

	o.awaitSeen("=", `Hall\032\064\032pc;_ipp._tcp;local;pc.local;`, `;631;`, `"rp=printers/hall"`)
	dnstest.Contains(t, o.other.MustRun("ippfind", "-T", "2", "_ipp._tcp,_cups"), "ipp://pc.local:631/printers/hall")
	o.pc.MustRun("lpadmin", "-x", "hall")
	o.awaitSeen("-", `Hall\032\064\032pc;_ipp._tcp`)
}

func TestCUPSsBackendIsOfferedLPDOnlyWhereThereIsNothingBetter(t *testing.T) {
	o := newOffice(t, browsing, lab.Service{Instance: "Old", Type: "_printer._tcp", Port: 515, TXT: []string{"rp=lp"}})
	startPrinter(o.other, "Hall Laser")
	o.awaitSeen("=", `Hall\032Laser;_printer._tcp`)
	wantOutput(t, o.pc, []string{"avahi-browse", "-atpk"}, `Hall\032Laser;_printer._tcp`, `Hall\032Laser;_ipp._tcp`, "Old;_printer._tcp")
	out := o.pc.MustRun(dnssdBackend)
	dnstest.Contains(t, out, "dnssd://Hall%20Laser._ipp", "dnssd://Old._printer._tcp")
	if strings.Contains(out, "Laser._printer") {
		t.Errorf("the placeholder is offered:\n%s", out)
	}
}

func TestIPPEverywherePrinterIsFoundByTheOtherHost(t *testing.T) {
	o := newOffice(t, publishing)
	printer := startPrinter(o.pc, "Desk Laser")
	o.awaitSeen("=", `Desk\032Laser;_ipp._tcp;local;`, `;8631;`, `"rp=ipp/print"`)
	o.awaitSeen("=", `Desk\032Laser;_printer._tcp;local;`, `;0;`)
	dnstest.Contains(t, o.other.MustRun("ippfind", "-T", "2", "_ipp._tcp,_print"), ":8631/ipp/print")
	printer.Kill()
	o.awaitSeen("-", `Desk\032Laser;_ipp._tcp`)
}

func TestALocalPrinterIsFoundWithNoLink(t *testing.T) {
	t.Parallel()
	pc := lab.NewHost(t, "pc")
	startDotlocal(pc, publishing)
	startPrinter(pc, "Desk Laser")
	wantOutput(t, pc, []string{"avahi-browse", "-rtpk", "_ipp._tcp"}, `=;lo;IPv4;Desk\032Laser;_ipp._tcp;local;pc.local;127.0.0.1;8631;`)
	dnstest.Contains(t, pc.MustRun("ippfind", "-T", "2", "_ipp._tcp", "--local"), "ipp://pc.local:8631/ipp/print")
}

func TestSambaPublishesItsShares(t *testing.T) {
	o := newOffice(t, publishing)
	o.pc.MustRun("mkdir", "-p", "/run/samba/private", "/run/backups")
	o.pc.WriteFile("/run/samba/smb.conf", `[global]
private dir = /run/samba/private
state directory = /run/samba
cache directory = /run/samba
load printers = no
vfs objects = fruit streams_xattr
[Backups]
path = /run/backups
fruit:time machine = yes
`)
	smbd := o.pc.Start("smbd", "--foreground", "--no-process-group", "--debug-stdout", "-l", "/run/samba", "-s", "/run/samba/smb.conf")
	o.awaitSeen("=", "PC;_smb._tcp;local;pc.local;", ";445;")
	o.awaitSeen("=", "PC;_adisk._tcp;local;pc.local;", "adVN=Backups")
	// It makes a new group after a change of name, and leaves the old one.
	o.pc.MustRun("avahi-set-host-name", "nas")
	o.wantResolved("_smb._tcp", ";PC;_smb._tcp;local;nas.local;")
	smbd.Kill()
	o.awaitSeen("-", "PC;_smb._tcp")
}
