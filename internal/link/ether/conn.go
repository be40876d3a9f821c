// Package ether sends and receives whole Ethernet frames on one link, for the
// protocols that work below IP. Opening a socket takes CAP_NET_RAW.
package ether

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"syscall"

	"github.com/mdlayher/ethernet"
	"github.com/mdlayher/packet"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// AllTypes stands for every EtherType in Listen. Such a socket also gets the frames that
// this machine sends, but for its own.
const AllTypes ethernet.EtherType = unix.ETH_P_ALL

// MaxFrame is how much of a frame is read. Only headers are ever of interest.
const MaxFrame = 1514

// The ends of a Filter.
var (
	Accept = bpf.RetConstant{Val: MaxFrame}
	Drop   = bpf.RetConstant{Val: 0}
)

// Filter is a program by which the kernel picks frames, so that the others wake
// nobody. Its offsets count from the Ethernet header. Nil accepts nothing.
type Filter []bpf.Instruction

// Conn is a packet socket. It is safe for concurrent use.
type Conn struct {
	conn  *packet.Conn
	raw   syscall.RawConn
	index int
}

// Listen opens a socket for the frames of one type that filter accepts. It stays
// good while the interface exists, however often that goes down.
func Listen(index int, kind ethernet.EtherType, filter Filter) (*Conn, error) {
	program, err := filter.assemble(index)
	if err != nil {
		return nil, err
	}
	conn, err := packet.Listen(&net.Interface{Index: index}, packet.Raw, int(kind), &packet.Config{Filter: program})
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("open a packet socket, which needs CAP_NET_RAW: %w", unix.EPERM)
	} else if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		_ = conn.Close()
		return nil, err
	}
	return &Conn{conn, raw, index}, nil
}

// assemble puts before f what keeps out other machines' frames, looped ones, and those
// of a VLAN on the interface. The kernel shows outgoing ones to AllTypes alone.
func (f Filter) assemble(index int) ([]bpf.RawInstruction, error) {
	const vlanID = 0xfff
	if len(f) == 0 {
		f = Filter{Drop}
	}
	return bpf.Assemble(slices.Concat(Filter{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Val: unix.PACKET_OUTGOING, SkipTrue: 1},
		bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: unix.PACKET_MULTICAST, SkipTrue: 6},
		bpf.LoadExtension{Num: bpf.ExtInterfaceIndex},
		bpf.JumpIf{Val: uint32(index), SkipFalse: 4},
		bpf.LoadExtension{Num: bpf.ExtVLANTagPresent},
		bpf.JumpIf{Val: 0, SkipTrue: 3},
		bpf.LoadExtension{Num: bpf.ExtVLANTag},
		bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: vlanID, SkipFalse: 1},
		Drop,
	}, f))
}

// SetFilter replaces the filter. Frames that the old one accepted may still come.
func (c *Conn) SetFilter(filter Filter) error {
	program, err := filter.assemble(c.index)
	if err != nil {
		return err
	}
	return c.conn.SetBPF(program)
}

// Serve calls handle for each frame until c is closed. The bytes are used again.
func (c *Conn) Serve(handle func(frame []byte)) {
	buf := make([]byte, MaxFrame)
	for {
		n, _, err := c.conn.ReadFrom(buf)
		switch {
		case err == nil:
			handle(buf[:n])
		case !errors.Is(err, unix.ENETDOWN): // said once each time that it goes down
			return
		}
	}
}

// Send transmits a frame of any type. It never waits: a full queue is an error.
func (c *Conn) Send(frame []byte) error {
	err := c.write(frame)
	if errors.Is(err, unix.ENETDOWN) {
		// The socket keeps that error for its next call, even if the link is back.
		return c.write(frame)
	}
	return err
}

func (c *Conn) write(frame []byte) error {
	var err error
	if closed := c.raw.Control(func(fd uintptr) { _, err = unix.Write(int(fd), frame) }); closed != nil {
		return closed
	}
	return err
}

// Close ends Serve.
func (c *Conn) Close() { _ = c.conn.Close() }
