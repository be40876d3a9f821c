package resolved

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/godbus/dbus/v5"
	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

const (
	lookupSocket  = "/run/systemd/resolve/io.systemd.Resolve"
	monitorSocket = lookupSocket + ".Monitor"
	properties    = "org.freedesktop.DBus.Properties"

	// The links' indexes, on every laptop.
	anyLink, loopback, eth0, eth1, noLink int32 = 0, 1, 2, 3, 99
	unspec, inet, inet6                   int32 = 0, 2, 10
)

// The structures in the setters' arguments.
type (
	server struct {
		Family  int32
		Address []byte
	}
	serverEx struct {
		Family  int32
		Address []byte
		Port    uint16
		Name    string
	}
	domain struct {
		Name      string
		RouteOnly bool
	}
)

func raw(addr string) []byte { return netip.MustParseAddr(addr).AsSlice() }

func servers(addrs ...string) (list []server) {
	for _, addr := range addrs {
		list = append(list, server{inet, raw(addr)})
		if strings.Contains(addr, ":") {
			list[len(list)-1].Family = inet6
		}
	}
	return list
}

func linkPath(index int32) dbus.ObjectPath {
	return dbus.ObjectPath(fmt.Sprint(managerPath, "/link/_3", index))
}

// call returns the name of the error, or the reply as text. method lacks its interface
// if that is the manager's or the link's.
func call(conn *dbus.Conn, path dbus.ObjectPath, method string, args ...any) string {
	switch {
	case strings.Contains(method, "."):
	case path == managerPath:
		method = manager + "." + method
	default:
		method = busName + ".Link." + method
	}
	reply := conn.Object(busName, path).Call(method, 0, args...)
	if refusal, ok := errors.AsType[dbus.Error](reply.Err); ok {
		return refusal.Name[len("org.freedesktop."):]
	} else if reply.Err != nil {
		return reply.Err.Error()
	}
	if strings.HasSuffix(method, "ResolveRecord") {
		for _, record := range reply.Body[0].([][]any) {
			record[3] = recordText(record[3].([]byte))
		}
	}
	return describe(reply.Body)
}

// recordText leaves out the TTL, which ages.
func recordText(packed []byte) string {
	rr, _, err := dns.UnpackRR(packed, 0)
	if err != nil || rr.Header().Ttl == 0 || rr.Header().Ttl > 60 {
		return fmt.Sprint(rr, err)
	}
	rr.Header().Ttl = 0
	return rr.String()
}

// describe sorts the lists of structures and of strings, whose order is chance in resolved.
func describe(value any) string {
	switch value := value.(type) {
	case dbus.Variant:
		return value.Signature().String() + " " + describe(value.Value())
	case string:
		return fmt.Sprintf("%q", value)
	case []any, [][]any, []string:
		var parts []string
		for _, item := range reflect.ValueOf(value).Seq2() {
			parts = append(parts, describe(item.Interface()))
		}
		if _, isStruct := value.([]any); !isStruct {
			slices.Sort(parts)
		}
		return "(" + strings.Join(parts, " ") + ")"
	}
	return fmt.Sprint(value)
}

// members lists the methods and properties of an object's own interface, with their types.
func members(t lab.T, conn *dbus.Conn, path dbus.ObjectPath) (list []string) {
	var text string
	_ = conn.Object(busName, path).Call("org.freedesktop.DBus.Introspectable.Introspect", 0).Store(&text)
	for _, iface := range lab.BusInterfaces(t, text) {
		for _, m := range slices.Concat(iface.Methods, iface.Properties) {
			if strings.HasPrefix(iface.Name, busName) && !strings.Contains(m.Name, "Delegate") {
				list = append(list, fmt.Sprint(iface.Name, m))
			}
		}
	}
	slices.Sort(list)
	return list
}

// A varlinkConn gives the replies to one call.
type varlinkConn struct {
	l       *laptop
	replies *bufio.Reader
	socket  net.Conn
}

func (l *laptop) startVarlink(uid int, socket, request string) varlinkConn {
	l.t.Helper()
	conn := l.dialAs(uid, socket)
	must(l.t, conn.SetDeadline(time.Now().Add(lab.Patience)))
	_, err := conn.Write([]byte(request + "\x00"))
	must(l.t, err)
	return varlinkConn{l, bufio.NewReader(conn), conn}
}

type varlinkReply struct {
	Error      string
	Parameters map[string]any
	Continues  bool
}

func (c varlinkConn) next() (reply varlinkReply) {
	c.l.t.Helper()
	text, err := c.replies.ReadString(0)
	must(c.l.t, err)
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.DisallowUnknownFields()
	must(c.l.t, decoder.Decode(&reply))
	return reply
}

// varlink calls a method of io.systemd.Resolve, or of "Monitor." within it.
func (l *laptop) varlink(method, parameters string) varlinkReply {
	l.t.Helper()
	return l.varlinkAs(0, method, parameters)
}

func (l *laptop) varlinkAs(uid int, method, parameters string) varlinkReply {
	l.t.Helper()
	socket := lookupSocket
	if strings.HasPrefix(method, "Monitor.") {
		socket = monitorSocket
	}
	conn := l.startVarlink(uid, socket, fmt.Sprintf(`{"method":"io.systemd.Resolve.%s","parameters":{%s}}`, method, parameters))
	defer conn.socket.Close()
	return conn.next()
}

// String sorts the lists of objects, and leaves out what releases of resolved differ in.
func (r varlinkReply) String() string {
	if r.Error != "" {
		return fmt.Sprint(r.Error, " ", r.Parameters["rcode"])
	}
	return describeJSON(r.Parameters)
}

func describeJSON(value any) string {
	var parts []string
	switch value := value.(type) {
	case map[string]any:
		for key, item := range value {
			if item != nil && item != "" && key != "rr" && !reflect.DeepEqual(item, []any{}) {
				parts = append(parts, key+"="+describeJSON(item))
			}
		}
	case []any:
		if len(value) > 0 && reflect.TypeOf(value[0]).Kind() == reflect.Map {
			for _, item := range value {
				parts = append(parts, describeJSON(item))
			}
			break
		}
		return fmt.Sprint(value)
	case float64:
		return fmt.Sprint(int64(value))
	default:
		return fmt.Sprint(value)
	}
	slices.Sort(parts)
	return "{" + strings.Join(parts, " ") + "}"
}
