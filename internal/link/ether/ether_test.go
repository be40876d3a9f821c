package ether

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/mdlayher/ethernet"
	"golang.org/x/net/bpf"

	"dotlocal/internal/base/inet"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

var probe = ARP{SenderMAC: inet.MAC{2, 0, 0, 0, 0, 1}, SenderIP: netip.IPv4Unspecified(), TargetIP: netip.MustParseAddr("169.254.7.8")}

func TestARPIsLaidOutAsInRFC826(t *testing.T) {
	want, _ := hex.DecodeString("ffffffffffff" + "020000000001" + "0806" + "0001080006040001" + "020000000001" + "00000000" + "000000000000" + "a9fe0708")
	if got := probe.Frame(Broadcast); !bytes.HasPrefix(got, want) || len(got) != 60 {
		t.Errorf("frame %x, want %x and padding", got, want)
	}
	if got, ok := ParseARP(want); !ok || got != probe || !got.IsProbe() {
		t.Errorf("read %+v, %v", got, ok)
	}
	for what, offset := range map[string]int{"type": 13, "hardware": 15, "protocol": 17, "MAC size": 18, "IP size": 19, "operation": 21} {
		other := probe.Frame(Broadcast)
		other[offset] = 3
		if got, ok := ParseARP(other); ok {
			t.Errorf("with another %s, read %+v", what, got)
		}
	}
}

func FuzzParseARP(f *testing.F) {
	f.Add(probe.Frame(Broadcast))
	f.Fuzz(func(t *testing.T, frame []byte) {
		if a, ok := ParseARP(frame); ok {
			if again, ok := ParseARP(a.Frame(Broadcast)); !ok || again != a {
				t.Errorf("%+v came back as %+v", a, again)
			}
		}
	})
}

func listen(t *testing.T, h *lab.Host, filter Filter) (conn *Conn) {
	t.Helper()
	if err := h.Do(func() (err error) { conn, err = Listen(h.NICs[0].Index, AllTypes, filter); return err }); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return conn
}

func TestOnlyWantedFramesOfTheLinkArrive(t *testing.T) {
	const experimental ethernet.EtherType = 0x88b5
	lan := lab.NewLink(t, lab.IPv4Only)
	here, there := lab.NewHost(t, "here", lan), lab.NewHost(t, "there", lan)
	conn, sibling, peer := listen(t, here, nil), listen(t, here, nil), listen(t, there, nil)
	if err := conn.SetFilter(Filter{bpf.LoadAbsolute{Off: OffsetType, Size: 2}, bpf.JumpIf{Val: uint32(experimental), SkipFalse: 1}, Accept, Drop}); err != nil {
		t.Fatal(err)
	}
	gotC := make(chan string, 16)
	go func() {
		conn.Serve(func(frame []byte) { gotC <- string(bytes.TrimRight(frame[OffsetPayload:], "\x00")) })
		close(gotC)
	}()
	here.NICs[0].Down()
	here.NICs[0].Up()

	frame := func(to inet.MAC, text string) []byte { return Frame(probe.SenderMAC, to, experimental, []byte(text)) }
	if err := sibling.Send(Frame(inet.MAC{2, 0, 0, 0, 0, 2}, Broadcast, experimental, []byte("our own"))); err != nil {
		t.Fatal(err)
	}
	for _, f := range [][]byte{
		probe.Frame(Broadcast),
		frame(inet.MAC{2, 9, 9, 9, 9, 9}, "another's"),
		slices.Insert(frame(Broadcast, "on a VLAN"), OffsetType, 0x81, 0, 0, 5),
		frame(Broadcast, "wanted"),
	} {
		if err := peer.Send(f); err != nil {
			t.Fatal(err)
		}
	}
	for _, want := range []string{"our own", "wanted"} { // the first only for AllTypes
		select {
		case got := <-gotC:
			if got != want {
				t.Errorf("received %q, want %q", got, want)
			}
		case <-time.After(lab.Patience):
			t.Error("received nothing")
		}
	}
	conn.Close()
	for got := range gotC {
		t.Errorf("then received %q", got)
	}
}
