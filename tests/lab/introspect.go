package lab

import "encoding/xml"

// A BusInterface is a D-Bus interface, as an object describes it.
type BusInterface struct {
	Name       string      `xml:"name,attr"`
	Methods    []BusMember `xml:"method"`
	Signals    []BusMember `xml:"signal"`
	Properties []BusMember `xml:"property"`
}

// A BusMember is a method or signal, which has Args, or a property, which has a Type.
type BusMember struct {
	Name string `xml:"name,attr"`
	Type string `xml:"type,attr"`
	Args []struct {
		Type      string `xml:"type,attr"`
		Direction string `xml:"direction,attr"`
	} `xml:"arg"`
}

// BusInterfaces reads the reply to Introspect, and fails t if it names no interface.
func BusInterfaces(t T, reply string) []BusInterface {
	t.Helper()
	var node struct {
		Interfaces []BusInterface `xml:"interface"`
	}
	if err := xml.Unmarshal([]byte(reply), &node); err != nil || len(node.Interfaces) == 0 {
		t.Fatalf("no interface in %q: %v", reply, err)
	}
	return node.Interfaces
}
