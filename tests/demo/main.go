// Command demo shows the built daemon and module at work on a private link. It
// needs no other software, and changes nothing on the machine.
package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"time"

	"golang.org/x/term"

	"dotlocal/tests/lab"
)

const (
	hostsLine     = "files mdns_minimal [NOTFOUND=return] dns"
	printerConfig = "[responder]\nenabled = true\nhostname = \"printer\"\n"
)

// A step is a command on the laptop, and what its output has to show.
type step struct {
	title, command string
	want           string
	fails          bool
	// optional steps are left out on a machine that lacks their program.
	optional bool
}

func main() { lab.Run(demo) }

func demo(t lab.T) {
	lan := lab.NewLink(t, lab.DualStack)
	router, laptop, printer := lab.NewHost(t, "router", lan), lab.NewHost(t, "laptop", lan), lab.NewHost(t, "device", lan)
	fmt.Printf(`%s

  laptop   %v   dotlocal, with "hosts: %s"
  printer  %v   another dotlocal, answering by multicast DNS
  router   %v   an ordinary DNS server
`, styled(bold, "A private link with three hosts. Nothing on this machine is changed."), laptop.V4(), hostsLine, printer.V4(), router.V4())

	upstream := router.StartUpstream("www.example.com. 300 A 203.0.113.80")
	service := lab.Service{Instance: "Office Printer", Type: "_ipp._tcp", Port: 631, TXT: []string{"rp=queue"}}
	printer.WriteFile("/etc/dotlocal/services/printer.service", service.XML())
	recorder := lan.Record()
	printer.StartDaemon(printerConfig).WaitFor("msg=answering service=")
	// Otherwise the laptop would overhear the announcements, and never ask.
	recorder.AwaitPause(printer)

	laptop.InstallModules()
	laptop.SetHostsLine(hostsLine)
	laptop.SetResolvConf("nameserver 127.0.0.53")
	laptop.StartDaemon(fmt.Sprintf("[upstream]\nservers = [%q]\n", router.V4()))

	found := printer.V4().String()
	for _, s := range []step{
		{title: "The first lookup asks the link", command: "dotlocal query printer.local", want: found},
		{title: "Programs that use glibc find it through the NSS module", command: "getent ahostsv4 printer.local", want: found},
		{title: "So ping just works", command: "ping -4 -n -c1 printer.local", want: found, optional: true},
		{title: "Those that speak only DNS (musl, Go, containers) find it at 127.0.0.53", command: "getent -s dns ahostsv4 printer.local", want: found},
		{title: "Services are found too", command: "dotlocal browse --timeout 500ms", want: service.Instance},
		{title: "Other names go to the router, and are cached", command: "dotlocal query www.example.com", want: "203.0.113.80"},
		{title: "A missing name costs a second and a half, not ten", command: "dotlocal query absent.local", fails: true},
	} {
		s.show(t, laptop)
	}
	leaked := len(upstream.Asked("local"))
	fmt.Printf("\nThe router was asked %d questions, %d of them about .local names.\n", len(upstream.Asked(".")), leaked)
	if leaked > 0 {
		t.Errorf("demo: .local names should never go upstream")
	}
}

func (s step) show(t lab.T, laptop *lab.Host) {
	args := strings.Fields(s.command)
	if _, err := exec.LookPath(args[0]); err != nil && s.optional {
		return
	}
	if args[0] == "dotlocal" {
		args[0] = lab.Binary(t)
	}
	fmt.Printf("\n%s\n%s\n", styled(bold, s.title), styled(cyan, "  $ "+s.command))
	result := laptop.Run(args...)
	for line := range strings.Lines(result.Stdout + result.Stderr) {
		fmt.Println(strings.TrimRight("  "+line, " \n"))
	}
	if (result.Code != 0) != s.fails || !strings.Contains(result.Stdout, s.want) {
		t.Fatalf("demo: that should not have happened (exit status %d after %v)", result.Code, result.Elapsed.Round(time.Millisecond))
	}
}

// Select Graphic Rendition codes.
const bold, cyan = 1, 36

func styled(code int, text string) string {
	if !term.IsTerminal(int(os.Stdout.Fd())) || os.Getenv("NO_COLOR") != "" {
		return text
	}
	return fmt.Sprintf("\x1b[%dm%s\x1b[0m", code, text)
}
