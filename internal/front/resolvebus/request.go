package resolvebus

import (
	"cmp"
	"context"
	"net/netip"
	"strconv"
	"strings"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// request holds the arguments of a lookup, as either protocol gives them. Each kind
// of lookup has some of them.
type request struct {
	ifindex, family           int32
	flags                     flags
	name, serviceType, domain string
	address                   []byte
	class, recordType         uint16
}

// limits checks what all lookups have. own are the flags of this kind alone.
func (r *request) limits(own flags) (lookup.Limits, error) {
	switch unknown := r.flags &^ (flagsCommon | own); {
	case r.ifindex < 0:
		return lookup.Limits{}, invalid("ifindex", "%d is not the index of a link", r.ifindex)
	case r.family != unix.AF_UNSPEC && r.family != unix.AF_INET && r.family != unix.AF_INET6:
		return lookup.Limits{}, invalid("family", "%d is not an address family", r.family)
	case unknown != 0:
		return lookup.Limits{}, invalid("flags", "the flags %#x do not go with this lookup", uint64(unknown))
	}
	return r.flags.limits(int(r.ifindex)), nil
}

func (r *request) lookupFamily() lookup.Family {
	switch r.family {
	case unix.AF_INET:
		return lookup.IPv4
	case unix.AF_INET6:
		return lookup.IPv6
	}
	return lookup.AnyFamily
}

// host returns the address records of a name, and its canonical form.
func (f *Front) host(ctx context.Context, r *request) (set lookup.RecordSet, canonical string, err error) {
	limits, err := r.limits(flagNoSearch)
	if err != nil {
		return set, "", err
	}
	name, err := parseName("name", r.name)
	if err != nil {
		return set, "", err
	}
	if addr, link, ok := f.parseLiteral(r.name); ok {
		return literal(r, name, addr, link)
	}
	limits.NoSearch = limits.NoSearch || strings.HasSuffix(r.name, ".")
	set, err = f.service.FindHost(ctx, name, r.lookupFamily(), limits)
	if err != nil {
		return set, "", err
	}
	return set, nameText(set.Records[0].Name), nil
}

// parseLiteral reads an address, perhaps with % and a link's index or name.
func (f *Front) parseLiteral(text string) (addr netip.Addr, link int, ok bool) {
	text, zone, hasZone := strings.Cut(text, "%")
	addr, err := netip.ParseAddr(text)
	if err != nil || !hasZone {
		return addr, 0, err == nil
	}
	if index, err := strconv.ParseInt(zone, 10, 32); err == nil {
		return addr, int(index), index > 0
	}
	for _, l := range f.service.DNSConfig().Links {
		if l.Name == zone {
			return addr, l.Index, true
		}
	}
	return addr, 0, false
}

// literal resolves an address to itself.
func literal(r *request, name wire.Name, addr netip.Addr, link int) (set lookup.RecordSet, canonical string, err error) {
	link = cmp.Or(link, int(r.ifindex))
	if !r.lookupFamily().Takes(addr) || r.ifindex != 0 && int(r.ifindex) != link {
		return set, "", &lookup.QueryError{Fault: lookup.NoRecords, Name: name}
	}
	set.Records = []lookup.LinkRecord{{Record: wire.NewAddress(name, 0, addr), Link: link}}
	set.Provenance = lookup.Provenance{Source: lookup.FromLocal, Trusted: true, Private: true}
	if lookup.NeedsScope(addr) && link != 0 {
		addr = addr.WithZone(strconv.Itoa(link))
	}
	return set, addr.String(), nil
}

// names returns the PTR records of an address.
func (f *Front) names(ctx context.Context, r *request) (lookup.RecordSet, error) {
	addr, err := parseAddress(r.family, r.address)
	if err != nil {
		return lookup.RecordSet{}, err
	}
	limits, err := r.limits(0)
	if err != nil {
		return lookup.RecordSet{}, err
	}
	limits.NoSearch = true
	// libc's dns module, in whose place nss-resolve stands, unmaps too.
	return f.service.FindRecords(ctx, lookup.Query{Name: wire.ReverseName(addr.Unmap()), Type: wire.TypePTR, Limits: limits})
}

func (f *Front) records(ctx context.Context, r *request) (lookup.RecordSet, error) {
	limits, err := r.limits(flagNoSearch)
	if err != nil {
		return lookup.RecordSet{}, err
	}
	name, err := parseName("name", r.name)
	if err := cmp.Or(err, checkType(r.recordType)); err != nil {
		return lookup.RecordSet{}, err
	}
	if class := wire.Class(r.class); class != wire.ClassIN && class != wire.ClassANY {
		return lookup.RecordSet{}, &lookup.QueryError{Fault: lookup.NoServers, Name: name}
	}
	limits.NoSearch = true
	return f.service.FindRecords(ctx, lookup.Query{Name: name, Type: wire.Type(r.recordType), Limits: limits})
}

// checkType refuses the types that resolved does.
func checkType(t uint16) error {
	const typeWKS, typeA6 = 11, 38
	switch text := wire.Type(t).String(); t {
	case dns.TypeNone, dns.TypeOPT, dns.TypeTSIG, dns.TypeTKEY, dns.TypeRRSIG:
		return &refusal{invalidArgs, varlinkError("ResourceRecordTypeInvalidForQuery"), text + " is not a type that can be looked up"}
	case dns.TypeAXFR, dns.TypeIXFR:
		return &refusal{notSupported, varlinkError("ZoneTransfersNotPermitted"), "zones are not transferred"}
	case dns.TypeMD, dns.TypeMF, dns.TypeMB, dns.TypeMG, dns.TypeMR, dns.TypeMINFO, dns.TypeMAILA, dns.TypeMAILB,
		dns.TypeNULL, dns.TypeNXT, typeWKS, typeA6:
		return &refusal{notSupported, varlinkError("ResourceRecordTypeObsolete"), "the type " + text + " is obsolete"}
	}
	return nil
}

func (f *Front) findService(ctx context.Context, r *request) (found api.FoundService, err error) {
	q := api.ServiceQuery{Family: r.lookupFamily(), NoTXT: r.flags.has(flagNoTXT), NoAddresses: r.flags.has(flagNoAddress)}
	var errs [3]error
	q.Limits, errs[0] = r.limits(flagNoTXT | flagNoAddress)
	q.Prefix, errs[1] = servicePrefix(r.name, r.serviceType)
	q.Domain, errs[2] = parseName("domain", r.domain)
	if err := cmp.Or(errs[:]...); err != nil {
		return found, err
	}
	if _, fits := q.Prefix.Join(q.Domain); !fits {
		return found, invalid("domain", "the service's name is longer than %d bytes", wire.MaxName)
	}
	return f.service.FindService(ctx, q)
}

// servicePrefix joins an instance's raw name (RFC 6763 section 4.1.1) and a type.
// Either may be empty, but not the type alone.
func servicePrefix(instance, serviceType string) (wire.Name, error) {
	if len(instance) > wire.MaxLabel || strings.ContainsFunc(instance, isControl) {
		return wire.Name{}, invalid("name", "%.100q is not the name of a service", instance)
	}
	if instance == "" && serviceType == "" {
		return wire.Name{}, nil
	}
	prefix, err := wire.ParseName(serviceType)
	if err != nil || prefix.Depth() != 2 || !beginsWithType(prefix) {
		return prefix, invalid("type", "%.300q is not a service type, such as _ipp._tcp", serviceType)
	}
	if instance == "" {
		return prefix, nil
	}
	return prefix.Child(instance)
}

// target returns the name in a PTR record.
func target(r lookup.LinkRecord) string {
	name, _ := r.Target()
	return nameText(name)
}

// canonicalHost returns the name to which a service's target leads.
func canonicalHost(t api.ServiceTarget) string {
	if len(t.Addresses) == 0 {
		return nameText(t.Target)
	}
	return nameText(t.Addresses[0].Name)
}
