package api

import (
	"net/netip"
	"reflect"
	"strings"
	"testing"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/dnstest"
)

// Otherwise a change in a part could change what the fronts send.
func TestNoTypeOfAPartCrossesTheAPI(t *testing.T) {
	seen := map[reflect.Type]bool{}
	var visit func(path string, typ reflect.Type)
	visit = func(path string, typ reflect.Type) {
		if seen[typ] || typ == reflect.TypeFor[inet.MAC]() { // as plain a value as an IP address
			return
		}
		seen[typ] = true
		if pkg, ours := strings.CutPrefix(typ.PkgPath(), "dotlocal/"); ours && pkg != "internal/api" && pkg != "policy" && !strings.HasPrefix(pkg, "internal/dns/") {
			t.Errorf("%s is a %s", path, typ)
		}
		switch typ.Kind() {
		case reflect.Interface:
			for m := range typ.Methods() {
				visit(m.Name, m.Type)
			}
		case reflect.Func:
			for in := range typ.Ins() {
				visit(path, in)
			}
			for out := range typ.Outs() {
				visit(path, out)
			}
		case reflect.Struct:
			for f := range typ.Fields() {
				visit(path+"."+f.Name, f.Type)
			}
		case reflect.Map:
			visit(path, typ.Key())
			visit(path, typ.Elem())
		case reflect.Slice, reflect.Pointer:
			visit(path, typ.Elem())
		}
	}
	visit("", reflect.TypeFor[Service]())
	visit("sections", reflect.TypeFor[func(ResponderStatus, LLMNRStatus, ProxyStatus, MetricsStatus)]())
	if !seen[reflect.TypeFor[Instance]()] || !seen[reflect.TypeFor[ServerStatus]()] {
		t.Error("the walk is too shallow")
	}
}

func TestAnUnnamedCallerIsNotRoot(t *testing.T) {
	dnstest.Equal(t, "unnamed", Caller(t.Context()), UnknownUID)
	dnstest.Equal(t, "root", Caller(WithCaller(t.Context(), 0)), 0)
}

func TestRecordsArePrintableAndCarryTheirZone(t *testing.T) {
	for addr, want := range map[string]string{"fe80::1": `fe80::1%e\027`, "2001:db8::1": "2001:db8::1", "169.254.0.1": "169.254.0.1"} {
		r := NewRecord(wire.NewAddress(wire.Local, 1, netip.MustParseAddr(addr)), "e\x1b")
		dnstest.Lines(t, addr, []string{r.Data, r.Link}, want, `e\027`)
		dnstest.Equal(t, addr+" needs a scope", r.NeedsScope(), addr == "fe80::1")
	}
}

func TestDroppingTheLastAddressMakesNoData(t *testing.T) {
	trace := func(records ...string) TraceReply {
		r := TraceReply{Outcome: Found, Steps: make([]Step, 1), Answers: NewRecords(dnstest.Records(records...))}
		r.DropScoped("why")
		return r
	}
	if r := trace("a.local. AAAA fe80::1", "a.local. A 192.0.2.1"); r.Outcome != Found || len(r.Answers) != 1 || r.Steps[0].Detail != "" {
		t.Errorf("with another address: %+v", r)
	}
	if r := trace("b.local. CNAME a.local.", "a.local. AAAA fe80::1"); r.Outcome != NoData || r.Steps[0].Detail != "why" {
		t.Errorf("with only an alias left: %+v", r)
	}
}

func TestEventsKeepAListSortedAndEachLinkApart(t *testing.T) {
	event := func(change Change, name, link, host string) BrowseEvent {
		return BrowseEvent{change, Instance{Name: wire.MustName(name + "._tcp.local"), Link: link, Host: host}}
	}
	var got []string
	for _, i := range ApplyEvents(nil, []BrowseEvent{
		event(Added, "b._ipp", "eth1", ""), event(Added, "b._ipp", "eth0", ""), event(Added, "z._http", "eth0", ""), event(Added, "a._ipp", "eth0", ""),
		event(Changed, "B._ipp", "eth1", "new"), event(Removed, "a._ipp", "eth0", ""), event(Removed, "unknown._ipp", "eth0", ""),
	}) {
		got = append(got, i.Name.First()+" "+i.Link+" "+i.Host)
	}
	dnstest.Lines(t, "the list", got, "z eth0 ", "b eth0 ", "B eth1 new")
}
