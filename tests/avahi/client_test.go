package avahi

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/godbus/dbus/v5"

	"dotlocal/tests/lab"
)

const busName = "org.freedesktop.Avahi"

// client is a program on a host's bus. It notes what it is told, in the order of arrival.
type client struct {
	t    lab.T
	conn *dbus.Conn
	log  *transcript

	mu sync.Mutex
	// signals are those not yet taken, by path.
	signals map[dbus.ObjectPath][]string
	// named are the paths that a reply has given.
	named map[dbus.ObjectPath]bool
}

// transcript is what a test has seen, as text.
type transcript struct{ lines []string }

var pathNumbers = regexp.MustCompile(`/Client\d+/(\D+)\d+`)

func (l *transcript) note(format string, args ...any) {
	l.lines = append(l.lines, pathNumbers.ReplaceAllString(fmt.Sprintf(format, args...), "/$1"))
}

func connect(t lab.T, h *lab.Host) *client {
	t.Helper()
	c := &client{t: t, log: &transcript{}, signals: map[dbus.ObjectPath][]string{}, named: map[dbus.ObjectPath]bool{"/": true}}
	socket, err := h.Dial("unix", lab.BusSocket)
	if err == nil {
		c.conn, err = dbus.NewConn(socket, dbus.WithIncomingInterceptor(c.receive))
	}
	if err == nil {
		err = c.conn.Auth([]dbus.Auth{dbus.AuthExternal("0")})
	}
	if err == nil {
		err = c.conn.Hello()
	}
	if err == nil {
		err = c.conn.AddMatchSignal(dbus.WithMatchSender(busName))
	}
	if err != nil {
		t.Fatalf("connect to the bus: %v", err)
	}
	t.Cleanup(c.leave)
	return c
}

// leave disconnects, and frees nothing.
func (c *client) leave() { _ = c.conn.Close() }

func (c *client) receive(m *dbus.Message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if m.Type == dbus.TypeMethodReply && len(m.Body) == 1 {
		if path, ok := m.Body[0].(dbus.ObjectPath); ok {
			c.named[path] = true
		}
	}
	path, _ := m.Headers[dbus.FieldPath].Value().(dbus.ObjectPath)
	iface, _ := m.Headers[dbus.FieldInterface].Value().(string)
	if m.Type != dbus.TypeSignal || !strings.HasPrefix(iface, busName) {
		return
	}
	text := fmt.Sprint(m.Headers[dbus.FieldMember].Value(), formatBody(m.Body))
	if !c.named[path] {
		text += " before its path was known"
	}
	if _, directed := m.Headers[dbus.FieldDestination]; !directed {
		text += " to all"
	}
	c.signals[path] = append(c.signals[path], text)
}

// formatBody shows the values, and the types of all but strings and "i".
func formatBody(body []any) string {
	texts := make([]string, len(body))
	for i, value := range body {
		switch value.(type) {
		case string, []byte, [][]byte:
			texts[i] = fmt.Sprintf("%q", value)
		case int, int32, bool, dbus.ObjectPath:
			texts[i] = fmt.Sprint(value)
		default:
			texts[i] = fmt.Sprint(value, dbus.SignatureOf(value))
		}
	}
	return "(" + strings.Join(texts, ", ") + ")"
}

// object is something on the bus, with one of its interfaces, such as "Server2".
type object struct {
	*client
	path  dbus.ObjectPath
	iface string
}

func (c *client) server() object  { return object{c, "/", "Server"} }
func (c *client) server2() object { return object{c, "/", "Server2"} }

// try calls a method, and returns the reply with its text, or the error's name. A Go int
// goes out as "i". A method with a dot in it names its interface.
func (o object) try(method string, args ...any) (body []any, text string) {
	if !strings.Contains(method, ".") {
		method = busName + "." + o.iface + "." + method
	}
	ctx, cancel := context.WithTimeout(context.Background(), lab.Patience)
	defer cancel()
	call := o.conn.Object(busName, o.path).CallWithContext(ctx, method, dbus.FlagNoAutoStart, args...)
	if failure, ok := errors.AsType[dbus.Error](call.Err); ok {
		return nil, failure.Name
	} else if call.Err != nil {
		return nil, call.Err.Error()
	}
	return call.Body, formatBody(call.Body)
}

// call is try, and notes the call and its result.
func (o object) call(method string, args ...any) []any {
	body, text := o.try(method, args...)
	o.log.note("%s.%s%s: %s", o.iface, method, formatBody(args), text)
	return body
}

// create calls a method such as ServiceBrowserNew, which has to succeed.
func (o object) create(method string, args ...any) object {
	o.t.Helper()
	body := o.call(method, args...)
	if len(body) != 1 {
		o.t.Fatalf("%s", o.log.lines[len(o.log.lines)-1])
	}
	path, _ := body[0].(dbus.ObjectPath)
	return object{o.client, path, strings.TrimSuffix(strings.TrimSuffix(method, "New"), "Prepare")}
}

// take waits for so many signals that begin with prefix, and returns all up to the last
// of them. Items in a row have no order, and are sorted.
func (o object) take(count int, prefix string) (taken []string) {
	o.t.Helper()
	var seen []string
	arrived := lab.Within(lab.Patience, func() bool {
		o.mu.Lock()
		defer o.mu.Unlock()
		seen = o.signals[o.path]
		left := count
		for i, text := range seen {
			if strings.HasPrefix(text, prefix) {
				left--
			}
			if left == 0 {
				taken, o.signals[o.path] = slices.Clone(seen[:i+1]), seen[i+1:]
				return true
			}
		}
		return false
	})
	if !arrived {
		o.t.Fatalf("%s: want %d of %s, got:\n%s", o.path, count, prefix, strings.Join(seen, "\n"))
	}
	for from := 0; from < len(taken); {
		to := from + 1
		for strings.HasPrefix(taken[from], "Item") && to < len(taken) && strings.HasPrefix(taken[to], taken[from][:len("ItemN")]) {
			to++
		}
		slices.Sort(taken[from:to])
		from = to
	}
	return taken
}

// await notes the signals up to the next that begins with prefix, such as "StateChanged(2".
func (o object) await(prefix string) {
	o.t.Helper()
	o.awaitMany(1, prefix)
}

func (o object) awaitMany(count int, prefix string) {
	o.t.Helper()
	for _, text := range o.take(count, prefix) {
		o.log.note("  %s.%s", o.iface, text)
	}
}

// noteSignals notes those that have come by the time that the server answers a call.
func (o object) noteSignals() {
	o.server().try("GetAPIVersion")
	o.mu.Lock()
	defer o.mu.Unlock()
	o.log.note("  %s has signalled %q", o.iface, o.signals[o.path])
	delete(o.signals, o.path)
}
