package socket

import (
	"errors"
	"net/netip"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/cpu"
	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

// lackOption makes setsockopt fail for one option, on the calling thread.
func lackOption(name uint32) error {
	thirdArgument := uint32(32) // in struct seccomp_data
	if cpu.IsBigEndian {
		thirdArgument += 4
	}
	program, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Size: 4},
		bpf.JumpIf{Val: unix.SYS_SETSOCKOPT, SkipFalse: 3},
		bpf.LoadAbsolute{Off: thirdArgument, Size: 4},
		bpf.JumpIf{Val: name, SkipFalse: 1},
		bpf.RetConstant{Val: unix.SECCOMP_RET_ERRNO | uint32(unix.ENOPROTOOPT)},
		bpf.RetConstant{Val: unix.SECCOMP_RET_ALLOW},
	})
	if err != nil {
		return err
	}
	filter := unix.SockFprog{Len: uint16(len(program)), Filter: (*unix.SockFilter)(unsafe.Pointer(&program[0]))}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&filter))); errno != 0 {
		return errno
	}
	return nil
}

func TestEachSocketGetsOnlyItsOwnWithoutMulticastAll(t *testing.T) {
	t.Parallel()
	for group, option := range map[netip.AddrPort]uint32{lab.Group4: unix.IP_MULTICAST_ALL, lab.Group6: unix.IPV6_MULTICAST_ALL} {
		links := []*lab.Link{lab.NewLink(t, lab.DualStack), lab.NewLink(t, lab.SecondNet)}
		pi, peer := lab.NewHost(t, "pi", links...), lab.NewHost(t, "peer", links...)
		var first, second, direct, sender *Conn
		err := pi.Do(func() error {
			errs := [4]error{lackOption(option)}
			first, errs[1] = Join(pi.NICs[0].Index, group)
			second, errs[2] = Join(pi.NICs[1].Index, group)
			direct, errs[3] = Unicast(group.Addr(), group.Port())
			return errors.Join(errs[:]...)
		})
		if err := errors.Join(err, peer.Do(func() (err error) { sender, err = Unicast(group.Addr(), 0); return err })); err != nil {
			t.Fatal(err)
		}
		defer sender.Close()
		own := pi.V6()
		if group.Addr().Is4() {
			own = pi.V4()
		}
		// Each socket's packet follows those that it must not get.
		for _, step := range []struct {
			name string
			conn *Conn
			nic  int
			to   netip.Addr
		}{{"first", first, 0, group.Addr()}, {"second", second, 1, group.Addr()}, {"direct", direct, 0, own}} {
			defer step.conn.Close()
			gotC := make(chan string, 3)
			go step.conn.Serve(func(d inet.Datagram) { gotC <- string(d.Data) })
			if err := sender.Send(peer.NICs[step.nic].Index, netip.Addr{}, netip.AddrPortFrom(step.to, group.Port()), []byte(step.name)); err != nil {
				t.Fatal(err)
			}
			select {
			case got := <-gotC:
				if got != step.name || step.conn.wants == nil {
					t.Errorf("%v: the %s socket got %q; it filters: %v", group, step.name, got, step.conn.wants != nil)
				}
			case <-time.After(lab.Patience):
				t.Fatalf("%v: the %s socket got nothing", group, step.name)
			}
		}
	}
}
