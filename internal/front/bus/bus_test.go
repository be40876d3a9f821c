package bus

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/godbus/dbus/v5"

	"dotlocal/internal/api"
	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m, lab.BusPackages) }

const testName = "org.example.Test"

// rig is a real bus, and a front on it with one object.
type rig struct {
	*testing.T
	host   *lab.Host
	socket string
	server *Server
	// clientC gives the caller of each Hold, Stream and Note.
	clientC chan *Client

	mu    sync.Mutex
	notes []uint32
}

func newRig(t *testing.T) *rig {
	t.Parallel()
	dir, err := os.MkdirTemp("/tmp", "bus") // a test's own is too long for a socket
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	r := &rig{T: t, host: lab.NewHost(t, "pc"), socket: filepath.Join(dir, "socket"), clientC: make(chan *Client, 1)}
	r.server = r.serve()
	return r
}

func newOpenRig(t *testing.T) *rig {
	r := newRig(t)
	r.startBus(lab.OpenPolicy)
	r.await(r.server, Owned)
	return r
}

func (r *rig) serve() *Server {
	s := Start(r.Context(), Options{Name: testName, Socket: r.socket, Open: func(*Conn) Objects { return r }})
	r.Cleanup(s.Close)
	return s
}

func (r *rig) startBus(config string) *lab.Process {
	return r.host.StartBus("<listen>unix:path="+r.socket+"</listen>", config)
}

func (r *rig) await(s *Server, phase Phase) {
	r.Helper()
	lab.Eventually(r, "phase "+string(phase), func() bool { return s.State().Phase == phase })
}

func (r *rig) Object(path dbus.ObjectPath) (Object, bool) {
	seen := func(c *Call) {
		select {
		case r.clientC <- c.Client:
		default:
		}
	}
	return Object{Children: func() []string { return []string{"child"} }, Interfaces: []*Interface{{
		Name: testName, Properties: "s Colour",
		Values: func(*Call) (map[string]dbus.Variant, error) {
			return map[string]dbus.Variant{"Colour": dbus.MakeVariant("red")}, nil
		},
		Methods: []Method{
			{Name: "Who", Out: "u uid", Handle: func(c *Call) { c.Reply(api.Caller(c.Context())) }},
			{Name: "Hold", Handle: seen},
			{Name: "Panic", Handle: func(*Call) { panic("on purpose") }},
			{Name: "Latin1", Out: "s text", Handle: func(c *Call) { c.Reply("B\xfcro") }},
			{Name: "Echo", In: "s text", Out: "s text", Handle: func(c *Call) {
				var text string
				c.Args(&text)
				c.Reply(text)
			}},
			{Name: "Note", In: "u number", Handle: func(c *Call) {
				var n uint32
				c.Args(&n)
				r.mu.Lock()
				r.notes = append(r.notes, n)
				r.mu.Unlock()
				seen(c)
				c.Reply()
			}},
			{Name: "Stream", In: "u count, u size", Handle: func(c *Call) {
				var count, size uint32
				c.Args(&count, &size)
				seen(c)
				c.Reply()
				c.Client.Go(func() {
					for n := uint32(0); n < count && c.Client.Signal("/", testName+".Item", n, strings.Repeat("x", int(size))) == nil; {
						n++
					}
				})
			}},
		},
	}}}, path == "/"
}

// connect returns a client written on godbus's own connection.
func (r *rig) connect(opts ...dbus.ConnOption) (*dbus.Conn, dbus.BusObject) {
	conn, err := dbus.Connect("unix:path="+r.socket, opts...)
	if err != nil {
		r.Fatal(err)
	}
	r.Cleanup(func() { _ = conn.Close() })
	return conn, conn.Object(testName, "/")
}

// connectDeaf returns a client that sends calls and reads nothing.
func (r *rig) connectDeaf() (send func(*dbus.Message), socket net.Conn) {
	socket, err := net.Dial("unix", r.socket)
	if err == nil {
		err = authenticate(socket, bufio.NewReader(socket))
	}
	if err != nil {
		r.Fatal(err)
	}
	r.Cleanup(func() { _ = socket.Close() })
	var serial uint32
	send = func(m *dbus.Message) {
		frame, err := encode(m)
		if err == nil {
			serial++
			binary.LittleEndian.PutUint32(frame[serialOffset:], serial)
			_, err = socket.Write(frame)
		}
		if err != nil {
			r.Fatal(err)
		}
	}
	send(newCall(busName, busPath, busName+".Hello"))
	return send, socket
}

func (r *rig) awaitEnd(c *Client) {
	r.Helper()
	lab.Eventually(r, "the client's end", func() bool { return c.Context().Err() != nil })
}

func (r *rig) checkServing() {
	r.Helper()
	_, object := r.connect()
	var text string
	if err := object.Call(testName+".Echo", 0, "still here").Store(&text); err != nil || text != "still here" {
		r.Errorf("another client got %q, %v", text, err)
	}
}

func errorName(err error) string {
	var e dbus.Error
	errors.As(err, &e)
	return e.Name
}

func TestTheNameIsOwnedWheneverThereIsABus(t *testing.T) {
	r := newRig(t)
	r.await(r.server, NoBus)
	for _, stop := range []func(*lab.Process) lab.Result{(*lab.Process).Stop, (*lab.Process).Kill, (*lab.Process).Stop} {
		daemon := r.startBus(lab.OpenPolicy)
		r.await(r.server, Owned)
		_, object := r.connect()
		object.Go(testName+".Hold", 0, nil)
		client := <-r.clientC
		stop(daemon)
		r.awaitEnd(client)
		r.await(r.server, NoBus)
	}
}

func TestARefusalIsToldApartAndTriedAgain(t *testing.T) {
	r := newRig(t)
	daemon := r.startBus(lab.OpenPolicy + `<policy context="mandatory"><deny own="*"/></policy>`)
	r.await(r.server, Denied)
	if err := r.server.State().Err; !strings.Contains(err.Error(), "cannot own "+testName) {
		t.Errorf("the cause is %q", err)
	}
	const path = "/run/dbus/lab.conf"
	r.host.WriteFile(path, strings.Replace(r.host.ReadFile(path), "<deny own", "<allow own", 1))
	daemon.Signal(syscall.SIGHUP)
	r.await(r.server, Owned)
}

func TestTheNamePassesToUsWhenItsOwnerStops(t *testing.T) {
	r := newOpenRig(t)
	second := r.serve()
	r.await(second, Taken)
	lab.Eventually(t, "the owner's process", func() bool { return second.State().OwnerPID == os.Getpid() })
	r.server.Close()
	r.await(second, Owned)
	r.checkServing()
}

func TestBadCallsGetTheirErrorsAndBreakNothing(t *testing.T) {
	r := newOpenRig(t)
	conn, _ := r.connect()
	for _, c := range []struct {
		path   dbus.ObjectPath
		method string
		args   []any
		want   string
	}{
		{"/none", testName + ".Who", nil, UnknownObject},
		{"/none", peerInterface + ".Ping", nil, ""},
		{"/", "Who", nil, ""},
		{"/", testName + ".What", nil, UnknownMethod},
		{"/", "org.example.Other.Who", nil, UnknownMethod},
		{"/", testName + ".Note", []any{int32(1)}, InvalidArgs},
		{"/", testName + ".Note", nil, InvalidArgs},
		{"/", testName + ".Echo", []any{strings.Repeat("x", maxMessage-5)}, ""},
		{"/", testName + ".Echo", []any{strings.Repeat("x", 8<<20)}, LimitsExceeded},
		{"/", testName + ".Panic", nil, Failed},
		{"/", testName + ".Latin1", nil, Failed},
		{"/", "org.freedesktop.DBus.Properties.Get", []any{testName, "Size"}, UnknownProperty},
		{"/", "org.freedesktop.DBus.Properties.GetAll", []any{"org.example.Other"}, UnknownInterface},
		{"/", "org.freedesktop.DBus.Properties.Set", []any{testName, "Colour", dbus.MakeVariant("blue")}, PropertyReadOnly},
	} {
		if err := conn.Object(testName, c.path).Call(c.method, 0, c.args...).Err; errorName(err) != c.want || (err == nil) != (c.want == "") {
			t.Errorf("%s at %s: %v, want %q", c.method, c.path, err, c.want)
		}
	}
	r.checkServing()
}

func TestLibdbusSeesMethodsPropertiesAndItsOwnUser(t *testing.T) {
	r := newOpenRig(t)
	if lab.Rootless() {
		lab.Unavailable(t, "there is no other user")
	}
	for want, call := range map[string][]string{
		"uint32 65534": {testName + ".Who"},
		`"red"`:        {"org.freedesktop.DBus.Properties.Get", "string:" + testName, "string:Colour"},
		`<arg name="size" type="u" direction="in"/>`: {"org.freedesktop.DBus.Introspectable.Introspect"},
	} {
		cmd := r.host.Command(append([]string{"dbus-send", "--system", "--print-reply", "--dest=" + testName, "/"}, call...)...)
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: 65534, Gid: 65534}
		if result := r.host.RunCmd(cmd); !strings.Contains(result.Stdout, want) {
			t.Errorf("want %s: %s", want, result)
		}
	}
}

func TestCallsKeepTheirOrderThoughTheClientLeavesAtOnce(t *testing.T) {
	r := newOpenRig(t)
	conn, object := r.connect()
	var want []uint32
	for n := range uint32(1000) {
		object.Go(testName+".Note", dbus.FlagNoReplyExpected, nil, n)
		want = append(want, n)
	}
	_ = conn.BusObject().Call(busName+".GetId", 0) // the bus has passed them all on
	_ = conn.Close()
	r.awaitEnd(<-r.clientC)
	if !slices.Equal(r.notes, want) {
		t.Errorf("%d calls were handled, in order: %t", len(r.notes), slices.IsSorted(r.notes))
	}
	lab.Eventually(t, "nothing held", func() bool { return r.server.State().Clients == 0 && r.server.conn.unanswered.Held().Count == 0 })
}

func TestSignalsFollowTheReplyAndReachOnlyTheirClient(t *testing.T) {
	r := newOpenRig(t)
	record := func(kinds chan dbus.Type) dbus.ConnOption {
		return dbus.WithIncomingInterceptor(func(m *dbus.Message) {
			if m.Headers[dbus.FieldSender].Value() != busName && m.Type != dbus.TypeMethodCall {
				kinds <- m.Type
			}
		})
	}
	ownerC, otherC := make(chan dbus.Type, 100), make(chan dbus.Type, 100)
	_, object := r.connect(record(ownerC))
	other, othersObject := r.connect(record(otherC))
	if err := other.AddMatchSignal(dbus.WithMatchInterface(testName)); err != nil {
		t.Fatal(err)
	}
	for range 100 {
		object.Go(testName+".Stream", 0, nil, uint32(1), uint32(0))
		if first, second := <-ownerC, <-ownerC; first != dbus.TypeMethodReply || second != dbus.TypeSignal {
			t.Fatalf("got %v, then %v", first, second)
		}
	}
	othersObject.Call(testName+".Who", 0)
	if len(otherC) != 1 {
		t.Errorf("the other client got %d messages", len(otherC))
	}
}

func TestAClientThatNeverReadsIsDroppedAndOneThatReadsIsNot(t *testing.T) {
	r := newOpenRig(t)
	const size, batch = 32 << 10, 64
	itemC := make(chan struct{}, batch)
	_, object := r.connect(dbus.WithIncomingInterceptor(func(m *dbus.Message) {
		if m.Headers[dbus.FieldMember].Value() == "Item" {
			itemC <- struct{}{}
		}
	}))
	for range 3 * maxUnread / 2 / (size * batch) {
		object.Call(testName+".Stream", 0, uint32(batch), uint32(size))
		for range batch {
			<-itemC
		}
	}
	reader := <-r.clientC

	send, socket := r.connectDeaf()
	send(newCall(testName, "/", testName+".Stream", uint32(2*maxUnread/size), uint32(size)))
	r.awaitEnd(<-r.clientC)
	r.checkServing()
	if reader.Context().Err() != nil {
		t.Error("the client that reads was dropped too")
	}
	_ = socket.Close()
	lab.Eventually(t, "its share to be free", func() bool { return r.server.conn.unread.Held().Bytes < pingEvery })
}

func TestAFloodOfCallsIsBoundedAndCrowdsNobodyOut(t *testing.T) {
	r := newOpenRig(t)
	conn, object := r.connect()
	for range 2 * unansweredLimits.PerUser.Count {
		object.Go(testName+".Hold", dbus.FlagNoReplyExpected, nil)
	}
	if err := object.Call(testName+".Who", 0).Err; errorName(err) != LimitsExceeded {
		t.Errorf("one more call: %v", err)
	}
	if refused := r.server.State().Refused; refused != uint64(unansweredLimits.PerUser.Count)+1 {
		t.Errorf("%d calls were refused", refused)
	}
	if held := r.server.conn.unanswered.Held().Count; held != unansweredLimits.PerUser.Count {
		t.Errorf("%d calls are held", held)
	}
	r.checkServing()
	_ = conn.Close()
	lab.Eventually(t, "its share to be free", func() bool { return r.server.conn.unanswered.Held().Count == 0 })
}

func TestCallsReachAnotherProgram(t *testing.T) {
	r := newOpenRig(t)
	other := Start(t.Context(), Options{Name: "org.example.Other", Socket: r.socket, Open: func(*Conn) Objects { return r }})
	defer other.Close()
	r.await(other, Owned)
	if body, err := other.conn.Call(t.Context(), testName, "/", testName+".Echo", "hello"); err != nil || body[0] != "hello" {
		t.Errorf("got %v, %v", body, err)
	}
	if _, err := other.conn.Call(t.Context(), "org.example.Absent", "/", testName+".Who"); !IsError(err, busName+".Error.ServiceUnknown") {
		t.Errorf("got %v", err)
	}
}

func TestHeadersReadTheSameInBothByteOrders(t *testing.T) {
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		var frame bytes.Buffer
		if err := newCall("a.b", "/c", "d.e.F", "text", uint32(7)).EncodeTo(&frame, order); err != nil {
			t.Fatal(err)
		}
		m, err := readMessage(bufio.NewReader(&frame))
		if err != nil {
			t.Fatal(err)
		}
		body, err := m.body()
		if m.path != "/c" || m.iface != "d.e" || m.member != "F" || m.signature != "su" || !slices.Equal(body, []any{"text", uint32(7)}) {
			t.Errorf("%v: %+v, %v, %v", order, m, body, err)
		}
	}
}

func TestScalarsReadAsGodbusWroteThem(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for round := range 500 {
		var values []any
		for range random.IntN(8) {
			n := random.Uint64()
			values = append(values, []any{uint16(n), int32(n), uint32(n), n, strings.Repeat("é", int(n%5))}[random.IntN(5)])
		}
		var frame bytes.Buffer
		order := []binary.ByteOrder{binary.LittleEndian, binary.BigEndian}[round%2]
		if err := newCall("a.b", "/c", "d.e.F", values...).EncodeTo(&frame, order); err != nil {
			t.Fatal(err)
		}
		m, _ := readMessage(bufio.NewReader(&frame))
		body := m.frame[m.bodyStart:]
		if got, ok := readScalars(body, m.signature, order); !ok || !slices.Equal(got, values) {
			t.Fatalf("got %v, want %v", got, values)
		}
		if len(body) > 0 {
			if got, ok := readScalars(body[:len(body)-1], m.signature, order); ok {
				t.Fatalf("a body that was cut short gave %v", got)
			}
		}
	}
}

func FuzzReadMessage(f *testing.F) {
	frame, _ := encode(newCall("a.b", "/c", "d.e.F", "text", uint32(7)))
	f.Add(frame)
	f.Fuzz(func(t *testing.T, data []byte) {
		if m, err := readMessage(bufio.NewReader(bytes.NewReader(data))); err == nil && !bytes.HasPrefix(data, m.frame) {
			t.Errorf("the frame %x is not what was sent", m.frame)
		}
	})
}

func TestTheSocketComesFromTheAddress(t *testing.T) {
	for address, want := range map[string]string{
		"":                                     systemSocket,
		"unix:abstract=x":                      systemSocket,
		"tcp:host=a;unix:guid=1,path=/a%20b/c": "/a b/c",
	} {
		if got := socketIn(address); got != want {
			t.Errorf("%q gives %q, want %q", address, got, want)
		}
	}
}
