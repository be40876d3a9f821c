package resolvebus

import (
	"path"
	"strconv"
	"strings"

	"github.com/godbus/dbus/v5"

	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/front/bus"
)

const (
	managerPath = "/org/freedesktop/resolve1"
	linksPath   = managerPath + "/link"
	// digitEscape and a digit stand for that digit, with which systemd lets no node begin.
	digitEscape = "_3"
	// loopbackIndex is the same in every network namespace.
	loopbackIndex = 1
)

func linkNode(index int) string { return digitEscape + strconv.Itoa(index) }

func linkPath(index int) dbus.ObjectPath { return dbus.ObjectPath(linksPath + "/" + linkNode(index)) }

// linkIndex undoes linkPath. It returns 0 for any other path.
func linkIndex(p dbus.ObjectPath) int32 {
	node, ok := strings.CutPrefix(string(p), linksPath+"/")
	index, err := strconv.ParseInt(strings.ReplaceAll(node, digitEscape, ""), 10, 32)
	if !ok || err != nil {
		return 0
	}
	return int32(index)
}

// tree has the manager, an object for each link, and the nodes that lead to them.
type tree struct {
	service       api.LinkSettings
	manager, link *bus.Interface
}

// Object implements [bus.Objects].
func (t *tree) Object(p dbus.ObjectPath) (bus.Object, bool) {
	if index := linkIndex(p); index > 0 {
		_, err := t.service.Link(int(index))
		return bus.Object{Interfaces: []*bus.Interface{t.link}}, err == nil
	}
	if p == linksPath {
		return bus.Object{Children: t.linkNodes}, true
	}
	for below := linksPath; below != "/"; below = path.Dir(below) {
		if path.Dir(below) != string(p) {
			continue
		}
		object := bus.Object{Children: func() []string { return []string{path.Base(below)} }}
		if p == managerPath {
			object.Interfaces = []*bus.Interface{t.manager}
		}
		return object, true
	}
	return bus.Object{}, false
}

func (t *tree) linkNodes() []string {
	nodes := lists.Map(t.service.DNSConfig().Links, func(l api.LinkDNS) string { return linkNode(l.Index) })
	return append(nodes, linkNode(loopbackIndex))
}
