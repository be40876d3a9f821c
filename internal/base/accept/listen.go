package accept

import (
	"context"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Option is a socket option that takes an integer.
type Option struct{ Level, Name, Value int }

// FreeBind binds addresses that need not exist yet, since the daemon starts before
// the network. A socket serves its address's family alone. The zero value is ready.
type FreeBind struct {
	// KeepAlive is as in net.ListenConfig.
	KeepAlive time.Duration
	// Options are set before the bind, and connections inherit them. One that the
	// kernel refuses is left out.
	Options []Option
}

// ListenTCP opens a listening socket.
func (f FreeBind) ListenTCP(ctx context.Context, addr netip.AddrPort) (net.Listener, error) {
	return f.config().Listen(ctx, network("tcp", addr), addr.String())
}

// ListenUDP opens a datagram socket.
func (f FreeBind) ListenUDP(ctx context.Context, addr netip.AddrPort) (net.PacketConn, error) {
	return f.config().ListenPacket(ctx, network("udp", addr), addr.String())
}

func (f FreeBind) config() *net.ListenConfig {
	config := &net.ListenConfig{KeepAlive: f.KeepAlive, Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_FREEBIND, 1) // if it fails, so will a bind that needed it
			for _, o := range f.Options {
				_ = unix.SetsockoptInt(int(fd), o.Level, o.Name, o.Value)
			}
		})
	}}
	config.SetMultipathTCP(false) // it does not take every option
	return config
}

func network(protocol string, addr netip.AddrPort) string {
	if addr.Addr().Is4() {
		return protocol + "4"
	}
	return protocol + "6"
}
