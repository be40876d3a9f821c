// Package lab runs tests on private networks of throw-away hosts, so that
// nothing they multicast, forward or edit can reach the machine. It imports no
// product package: what it says about the wire comes from miekg/dns.
//
// # Unit tests
//
// A package whose tests open IP sockets or touch /etc or /run declares
//
//	func TestMain(m *testing.M) { lab.Main(m) }
//
// Its tests then run as root in new network, mount, PID and UTS namespaces (and
// a user namespace, for an ordinary user), with a loopback interface, overlays
// on /etc and /usr, and an empty /run and /var/lib. Nothing outlives the run.
//
// If some of them are pure, it calls [MainOrPure] instead, and the others call
// [Require]. The pure ones then run even where namespaces are not to be had.
//
// # Links and hosts
//
// Tests that need real software name it, and [Main] unpacks it into the user's
// cache before it leaves the machine's network:
//
//	func TestMain(m *testing.M) { lab.Main(m, lab.Peers, lab.Packages{"chromium"}) }
//
// Each test builds its own network, in milliseconds, so tests can be parallel.
// Everything is taken down when the test ends.
//
//	lan := lab.NewLink(t, lab.DualStack)
//	laptop := lab.NewHost(t, "laptop", lan)   // eth0: 192.0.2.1, 2001:db8:1::1
//	printer := lab.NewHost(t, "printer", lan) // eth0: 192.0.2.2, 2001:db8:1::2
//	printer.StartAvahi(lab.Avahi{})
//
//	laptop.InstallModules() // from build/lib: run "make build" first
//	laptop.SetHostsLine("files mdns_minimal [NOTFOUND=return] dns")
//	laptop.StartDaemon("")  // or the text of config.toml
//	out := laptop.MustRun("getent", "ahosts", "printer.local")
//
// [Host.Run] and [Host.Start] run commands in a host. [Host.Do], [Host.Dial] and
// [Host.Listen] put the test's own code there, and [Host.Ask] asks its stub. A
// [NIC] can be taken down, unplugged, readdressed and deleted; [NewRouter] joins
// links. Wait with [Eventually] or [Process.WaitFor], not with a sleep.
//
// # Peers
//
// Real ones have a Start method each, such as [Host.StartAvahi],
// [Host.StartZeroconf], [Host.StartResolved] and [Host.StartNSD]. For behaviour
// that they cannot be made to show, [Host.StartPeer] is a scripted mDNS device
// and [Host.StartUpstream] a scripted DNS server. [Link.Record] sees every UDP
// packet on a link.
//
// # Programs
//
// A program that is not a test wraps its work in [Run].
package lab
