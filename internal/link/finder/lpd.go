package finder

import (
	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

// withoutSpareLPD returns report for a query that has PreferIPP.
func (f *Finder) withoutSpareLPD(report func(discovery.Event)) func(discovery.Event) {
	type listing struct {
		instance string
		place    discovery.Place
	}
	hidden := map[listing]bool{}
	return func(e discovery.Event) {
		key := listing{e.Data, e.Place}
		switch {
		case e.Change == discovery.Added && f.isSpareLPD(e.Record):
			hidden[key] = true
		case e.Change == discovery.Removed && hidden[key]:
			delete(hidden, key)
		default:
			report(e)
		}
	}
}

// isSpareLPD reports whether a pointer leads to a placeholder on port 0 (RFC 6763
// section 8), or to a printer that has IPP too. The second holds after the SRV record
// has expired, and the first before the other types have been heard.
func (f *Finder) isSpareLPD(pointer wire.Record) bool {
	instance, _ := pointer.Target()
	for _, r := range f.known(instance, wire.TypeSRV) {
		if srv, ok := r.SRV(); ok && srv.Port == 0 {
			return true
		}
	}
	for _, label := range []string{"_ipp", "_ipps"} {
		serviceType, _ := instance.Parent().Parent().Child(label)
		twin, _ := serviceType.Child(instance.First())
		for _, r := range f.known(serviceType, wire.TypePTR) {
			if target, ok := r.Target(); ok && target.Equal(twin) {
				return true
			}
		}
	}
	return false
}

// known returns the records on lo and in the links' cache.
func (f *Finder) known(name wire.Name, t wire.Type) []wire.Record {
	var records []wire.Record
	f.sources.Loopback(name, t, func(r wire.Record, _ int, _ bool) { records = append(records, r) })()
	for _, found := range f.sources.Links.Peek(name, t, mdns.AllLinks) {
		records = append(records, found.Record)
	}
	return records
}
