package bus

import (
	"strings"

	"github.com/godbus/dbus/v5"
)

// Objects is a front's tree. Several clients' goroutines use it at once.
type Objects interface {
	// Object returns what is at a path, if anything.
	Object(dbus.ObjectPath) (Object, bool)
}

// Object is a node of the tree. It also has the standard interfaces Peer,
// Introspectable and Properties.
type Object struct {
	Interfaces []*Interface
	// Children, if set, lists the names of the nodes directly below, for Introspect.
	Children func() []string
}

// Interface is a table that any number of objects can share: its functions tell
// them apart by [Call.Path].
type Interface struct {
	Name    string
	Methods []Method
	Signals []Signal
	// Properties are read-only. Values returns them all, by name.
	Properties Args
	Values     func(*Call) (map[string]dbus.Variant, error)
}

// Method is a method of an interface.
type Method struct {
	Name    string
	In, Out Args
	// Handle gets only calls whose signature is exactly that of In. It must answer each
	// with [Call.Reply] or [Call.Fail]. The client's next call waits until it returns,
	// so slow work that need not keep its order goes to [Client.Go].
	Handle func(*Call)
}

// Signal describes a signal, for Introspect.
type Signal struct {
	Name string
	Args Args
}

// Args lists types and names, as in "i interface, s name, aay txt".
type Args string

// all yields the type and name of each.
func (a Args) all(yield func(kind, name string) bool) {
	for arg := range strings.SplitSeq(string(a), ",") {
		kind, name, _ := strings.Cut(strings.TrimSpace(arg), " ")
		if kind != "" && !yield(kind, name) {
			return
		}
	}
}

func (a Args) signature() string {
	var s strings.Builder
	for kind := range a.all {
		s.WriteString(kind)
	}
	return s.String()
}
