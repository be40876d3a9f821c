// Package portowner finds out from /proc who holds a port.
package portowner

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"dotlocal/internal/dns/wire"
)

// Protocol is a transport protocol.
type Protocol string

// The protocols.
const (
	UDP Protocol = "UDP"
	TCP Protocol = "TCP"
)

// Resolved is the Program of systemd-resolved.
const Resolved = "systemd-resolved"

// Owner is the holder of a socket. Without privilege the processes of other
// users are hidden, and only the socket and its user are known.
type Owner struct {
	// Addr is what the socket is bound to, which may be a wildcard.
	Addr netip.AddrPort `json:"address"`
	// User is a name, or a number that has none.
	User string `json:"user"`
	// PID is 0 if the process was not found.
	PID int `json:"pid,omitempty"`
	// Program is printable text. With no PID it is a guess from User, or empty.
	Program string `json:"program,omitempty"`
}

// programOf names the programs that run as a user of their own.
var programOf = map[string]string{
	"systemd-resolve": Resolved, "dotlocal": "dotlocal", "dnsmasq": "dnsmasq", "unbound": "unbound",
	"bind": "named", "named": "named", "pihole": "pihole-FTL", "avahi": "avahi-daemon",
}

// String says who holds what, as a clause.
func (o Owner) String() string {
	switch {
	case o.PID != 0:
		return fmt.Sprintf("%s (pid %d) holds %v", o.Program, o.PID, o.Addr)
	case o.Program != "":
		return fmt.Sprintf("probably %s (user %s) holds %v", o.Program, o.User, o.Addr)
	}
	return fmt.Sprintf("a process of user %s holds %v", o.User, o.Addr)
}

// Advice says how to get a DNS port back from o, as a clause.
func (o Owner) Advice() string {
	switch {
	case o.Program == Resolved:
		return "stop it, set DNSStubListener=no in resolved.conf, or listen on another address"
	case o.Program == "dotlocal":
		return "it is already running"
	case o.Program == "systemd":
		return "stop the socket unit (see systemctl list-sockets), or listen on another address"
	case o.Addr.Addr().IsUnspecified() && o.Program == "dnsmasq":
		return "give it bind-interfaces or bind-dynamic, so that it takes only its own addresses"
	case o.Addr.Addr().IsUnspecified():
		return "bind it to particular addresses, or stop it"
	}
	return "stop it, or listen on another address"
}

// Overlap reports whether sockets bound to a and to b can get in each other's way.
func Overlap(a, b netip.AddrPort) bool {
	covers := func(wild, other netip.Addr) bool { return wild.IsUnspecified() && (wild.Is6() || other.Is4()) }
	x, y := a.Addr().WithZone(""), b.Addr().WithZone("")
	return a.Port() == b.Port() && (x == y || covers(x, y) || covers(y, x))
}

// Find returns the owner of a socket, in the calling thread's network namespace,
// that stands in the way of binding addr. It reads every process's descriptors.
func Find(protocol Protocol, addr netip.AddrPort) (Owner, bool) {
	s, ok := FindSocket(protocol, addr)
	if !ok {
		return Owner{}, false
	}
	return s.Owner(), true
}

// FindSocket is the cheap half of Find: it reads only the kernel's table of sockets.
func FindSocket(protocol Protocol, addr netip.AddrPort) (Socket, bool) {
	var best Socket
	families := []string{"", "6"}
	if addr.Addr().Is6() {
		slices.Reverse(families) // its own family is the likelier
	}
	for _, family := range families {
		for _, s := range readTable("/proc/thread-self/net/"+strings.ToLower(string(protocol))+family, addr) {
			if (protocol == UDP || s.listening) && (!best.addr.IsValid() || s.addr == addr) {
				best = s
			}
		}
	}
	return best, best.addr.IsValid()
}

// Owner looks for the process that has s open.
func (s Socket) Owner() Owner {
	o := Owner{Addr: s.addr, User: userName(s.uid), PID: holder(s.inode)}
	o.Program = cmp.Or(Program(o.PID), programOf[o.User])
	return o
}

// Program returns the name of a process as printable text, or "" if it is hidden.
func Program(pid int) string {
	comm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", pid))
	name := wire.Printable(strings.TrimSuffix(string(comm), "\n"))
	if name == "systemd-resolve" { // the kernel keeps 15 bytes
		return Resolved
	}
	return name
}

// Socket is a row of /proc/net/udp or its like. Equal values are the same socket.
type Socket struct {
	addr       netip.AddrPort
	listening  bool
	uid, inode string
}

// readTable returns the sockets that overlap addr.
func readTable(path string, addr netip.AddrPort) (found []Socket) {
	f, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer func() { _ = f.Close() }()
	for lines := bufio.NewScanner(f); lines.Scan(); {
		if s, ok := parseRow(lines.Text()); ok && Overlap(s.addr, addr) {
			found = append(found, s)
		}
	}
	return found
}

func parseRow(line string) (Socket, bool) {
	const localField, stateField, uidField, inodeField = 1, 3, 7, 9
	const stateListen = "0A"
	fields := strings.Fields(line)
	if len(fields) <= inodeField {
		return Socket{}, false
	}
	addrText, portText, _ := strings.Cut(fields[localField], ":")
	raw, addrErr := hex.DecodeString(addrText)
	port, portErr := strconv.ParseUint(portText, 16, 16)
	for i := 0; i+4 <= len(raw); i += 4 { // printed as 32-bit words in the host's order
		binary.NativeEndian.PutUint32(raw[i:], binary.BigEndian.Uint32(raw[i:]))
	}
	addr, ok := netip.AddrFromSlice(raw)
	return Socket{
		addr:      netip.AddrPortFrom(addr.Unmap(), uint16(port)),
		listening: fields[stateField] == stateListen,
		uid:       fields[uidField],
		inode:     fields[inodeField],
	}, ok && addrErr == nil && portErr == nil
}

// holder returns a process that has the socket open, or 0. It prefers a service
// to the init system that passed it the socket.
func holder(inode string) (pid int) {
	processes, _ := os.ReadDir("/proc")
	for _, p := range processes {
		n, err := strconv.Atoi(p.Name())
		if err != nil {
			continue
		}
		dir := filepath.Join("/proc", p.Name(), "fd")
		fds, _ := os.ReadDir(dir)
		for _, fd := range fds {
			if target, _ := os.Readlink(filepath.Join(dir, fd.Name())); target == "socket:["+inode+"]" {
				pid = n
				if pid != 1 {
					return pid
				}
			}
		}
	}
	return pid
}

// userName reads /etc/passwd itself: os/user would call NSS in a cgo build.
func userName(uid string) string {
	passwd, _ := os.ReadFile("/etc/passwd")
	for line := range strings.Lines(string(passwd)) {
		if fields := strings.Split(line, ":"); len(fields) > 2 && fields[2] == uid {
			return wire.Printable(fields[0])
		}
	}
	return uid
}
