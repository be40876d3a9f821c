package bus

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/godbus/dbus/v5"
)

const (
	peerInterface = "org.freedesktop.DBus.Peer"
	// PropertiesChanged is the signal for [Conn.Broadcast], with an interface's name,
	// the new values and the names of further ones.
	PropertiesChanged = "org.freedesktop.DBus.Properties.PropertiesChanged"
)

var standard struct {
	once       sync.Once
	interfaces []*Interface
}

// standardInterfaces returns those that every object has.
func standardInterfaces() []*Interface {
	standard.once.Do(func() {
		standard.interfaces = []*Interface{
			{Name: peerInterface, Methods: []Method{
				{Name: "Ping", Handle: func(c *Call) { c.Reply() }},
				{Name: "GetMachineId", Out: "s machine_uuid", Handle: machineID},
			}},
			{Name: "org.freedesktop.DBus.Introspectable", Methods: []Method{{Name: "Introspect", Out: "s data", Handle: introspect}}},
			{Name: "org.freedesktop.DBus.Properties", Methods: []Method{
				{Name: "Get", In: "s interface, s property", Out: "v value", Handle: getProperty},
				{Name: "GetAll", In: "s interface", Out: "a{sv} properties", Handle: getProperties},
				{Name: "Set", In: "s interface, s property, v value", Handle: func(c *Call) {
					c.Fail(Errorf(PropertyReadOnly, "No property can be set"))
				}},
			}, Signals: []Signal{{Name: "PropertiesChanged", Args: "s interface, a{sv} changed, as invalidated"}}},
		}
	})
	return standard.interfaces
}

func machineID(c *Call) {
	id, err := os.ReadFile("/etc/machine-id")
	if err != nil {
		c.Fail(err)
		return
	}
	c.Reply(strings.TrimSpace(string(id)))
}

// introspect needs no escaping: D-Bus allows no markup in types or names.
func introspect(c *Call) {
	var xml strings.Builder
	args := func(list Args, direction string) {
		for kind, name := range list.all {
			fmt.Fprintf(&xml, "   <arg name=%q type=%q%s/>\n", name, kind, direction)
		}
	}
	xml.WriteString("<node>\n")
	for _, iface := range slices.Concat(standardInterfaces(), c.object.Interfaces) {
		fmt.Fprintf(&xml, " <interface name=%q>\n", iface.Name)
		for _, m := range iface.Methods {
			fmt.Fprintf(&xml, "  <method name=%q>\n", m.Name)
			args(m.In, ` direction="in"`)
			args(m.Out, ` direction="out"`)
			xml.WriteString("  </method>\n")
		}
		for _, s := range iface.Signals {
			fmt.Fprintf(&xml, "  <signal name=%q>\n", s.Name)
			args(s.Args, "")
			xml.WriteString("  </signal>\n")
		}
		for kind, name := range iface.Properties.all {
			// Without this, clients may cache a value until PropertiesChanged.
			const uncached = `<annotation name="org.freedesktop.DBus.Property.EmitsChangedSignal" value="false"/>`
			fmt.Fprintf(&xml, "  <property name=%q type=%q access=\"read\">%s</property>\n", name, kind, uncached)
		}
		xml.WriteString(" </interface>\n")
	}
	if c.object.Children != nil {
		for _, name := range c.object.Children() {
			fmt.Fprintf(&xml, " <node name=%q/>\n", name)
		}
	}
	c.Reply(xml.String() + "</node>\n")
}

// properties returns those of the named interface, or of all for "".
func (c *Call) properties(name string) (map[string]dbus.Variant, error) {
	all, found := map[string]dbus.Variant{}, false
	for _, iface := range slices.Concat(standardInterfaces(), c.object.Interfaces) {
		if name != "" && name != iface.Name {
			continue
		}
		found = true
		if iface.Values != nil {
			values, err := iface.Values(c)
			if err != nil {
				return nil, err
			}
			maps.Copy(all, values)
		}
	}
	if !found {
		return nil, Errorf(UnknownInterface, "%s has no interface %q", c.Path, name)
	}
	return all, nil
}

func getProperties(c *Call) {
	var iface string
	c.Args(&iface)
	values, err := c.properties(iface)
	if err != nil {
		c.Fail(err)
		return
	}
	c.Reply(values)
}

func getProperty(c *Call) {
	var iface, name string
	c.Args(&iface, &name)
	values, err := c.properties(iface)
	value, found := values[name]
	switch {
	case found:
		c.Reply(value)
	case err == nil || IsError(err, UnknownInterface):
		c.Fail(Errorf(UnknownProperty, "%s has no property %q in interface %q", c.Path, name, iface))
	default:
		c.Fail(err)
	}
}
