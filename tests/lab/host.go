package lab

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// A Host is a machine in the lab, with its own network, name, /etc, /usr, /run
// and /var/lib. It starts with an empty resolv.conf and "hosts: files dns".
//
// Methods without an error result fail the test that made the host.
type Host struct {
	Name string
	// NICs are the host's interfaces, eth0 first.
	NICs []*NIC

	t  T
	ns *namespaces
}

// NewHost makes a host with an interface on each of links.
func NewHost(t T, name string, links ...*Link) *Host {
	t.Helper()
	h := &Host{Name: name, t: t}
	h.ns = newNamespaces(t, func() error {
		if err := furnish(name); err != nil {
			return err
		}
		return mountTmpfs("/run")
	})
	for _, link := range links {
		h.Join(link)
	}
	return h
}

// NewRouter makes a host that forwards between links. Other hosts use it once
// they call [Host.UseGateway].
func NewRouter(t T, name string, links ...*Link) *Host {
	t.Helper()
	h := NewHost(t, name, links...)
	h.Sysctl("net/ipv4/ip_forward", "1")
	h.Sysctl("net/ipv6/conf/all/forwarding", "1")
	return h
}

// V4 returns the IPv4 address of eth0.
func (h *Host) V4() netip.Addr { return h.NICs[0].V4 }

// V6 returns the routable IPv6 address of eth0.
func (h *Host) V6() netip.Addr { return h.NICs[0].V6 }

// Addr returns the IPv4 address of eth0, or its IPv6 address if it has none.
func (h *Host) Addr() netip.Addr { return h.NICs[0].Addrs()[0] }

// Do calls f inside the host: the files and sockets that f opens are the
// host's, and stay usable afterwards. Goroutines that f starts are not inside.
// The host's /proc/net is /proc/thread-self/net.
func (h *Host) Do(f func() error) error { return h.ns.do(f) }

func (h *Host) mustDo(what string, f func() error) {
	h.t.Helper()
	must(h.t, h.Name+": "+what, h.Do(f))
}

// WriteFile replaces a file by rename, making its directory if need be.
func (h *Host) WriteFile(path, text string) {
	h.t.Helper()
	h.mustDo("write "+path, func() error { return writeFile(path, []byte(text), 0o644) })
}

// ReadFile returns the text of a file.
func (h *Host) ReadFile(path string) string {
	h.t.Helper()
	var data []byte
	h.mustDo("read "+path, func() (err error) {
		data, err = os.ReadFile(path)
		return err
	})
	return string(data)
}

// Exists reports whether the host has something at path.
func (h *Host) Exists(path string) bool {
	return h.Do(func() error {
		_, err := os.Lstat(path)
		return err
	}) == nil
}

// Install copies a file from outside the host to path, with mode 0755.
func (h *Host) Install(source, path string) {
	h.t.Helper()
	data, err := os.ReadFile(source)
	must(h.t, "install", err)
	h.mustDo("install "+path, func() error { return writeFile(path, data, 0o755) })
}

// SetHostsLine sets the sources on the hosts line of nsswitch.conf.
func (h *Host) SetHostsLine(sources string) {
	h.t.Helper()
	h.WriteFile("/etc/nsswitch.conf", nsswitch(sources))
}

// SetResolvConf replaces resolv.conf with lines.
func (h *Host) SetResolvConf(lines ...string) {
	h.t.Helper()
	h.WriteFile("/etc/resolv.conf", strings.Join(lines, "\n")+"\n")
}

// Sysctl sets a kernel parameter, named by its path below /proc/sys.
func (h *Host) Sysctl(key, value string) {
	h.t.Helper()
	h.mustDo("sysctl", func() error { return sysctl(key, value) })
}

// Dial connects from inside the host. The address must be a literal one; a
// zone should be an index, since package net caches names across namespaces.
func (h *Host) Dial(network, address string) (conn net.Conn, err error) {
	err = h.Do(func() error {
		conn, err = net.DialTimeout(network, address, Patience)
		return err
	})
	return conn, err
}

// Listen opens a stream listener that is closed when the test ends.
func (h *Host) Listen(network, address string) net.Listener {
	h.t.Helper()
	var listener net.Listener
	h.mustDo("listen", func() (err error) {
		listener, err = net.Listen(network, address)
		return err
	})
	h.t.Cleanup(func() { _ = listener.Close() })
	return listener
}

// ListenUDP opens a socket that is closed when the test ends. It keeps its port
// to itself.
func (h *Host) ListenUDP(network, address string) *net.UDPConn {
	h.t.Helper()
	return h.listenUDP(net.ListenConfig{}, network, address)
}

// ListenSharedUDP is like [Host.ListenUDP], with SO_REUSEADDR as mDNS stacks set it.
func (h *Host) ListenSharedUDP(network, address string) *net.UDPConn {
	h.t.Helper()
	return h.listenUDP(net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var err error
		controlErr := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEADDR, 1) })
		return errors.Join(controlErr, err)
	}}, network, address)
}

func (h *Host) listenUDP(config net.ListenConfig, network, address string) *net.UDPConn {
	h.t.Helper()
	var conn net.PacketConn
	h.mustDo("listen", func() (err error) {
		conn, err = config.ListenPacket(context.Background(), network, address)
		return err
	})
	h.t.Cleanup(func() { _ = conn.Close() })
	return conn.(*net.UDPConn)
}

func sysctl(key, value string) error { return os.WriteFile("/proc/sys/"+key, []byte(value), 0) }

func writeFile(path string, data []byte, mode os.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	// A child forked meanwhile would hold the file open for writing, and
	// running it would fail with ETXTBSY.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	temporary := path + ".lab-new"
	if err := errors.Join(os.WriteFile(temporary, data, mode), os.Chmod(temporary, mode)); err != nil {
		return err
	}
	return os.Rename(temporary, path)
}
