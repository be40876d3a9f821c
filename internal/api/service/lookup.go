package service

import (
	"context"
	"slices"
	"strings"
	"sync"
	"unicode/utf8"

	"golang.org/x/net/idna"

	"dotlocal/internal/api"
	"dotlocal/internal/api/quota"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/resolve"
	"dotlocal/internal/upstream"
	"dotlocal/policy"
)

const (
	// maxTargets bounds the SRV targets whose addresses are looked up, and
	// targetsAtOnce those of one service that are under way.
	maxTargets    = 64
	targetsAtOnce = 8
)

var (
	// lookupLimits are those of the NSS socket, but that root cannot be crowded out.
	lookupLimits = quota.Limits{
		PerUser: quota.Cost{Count: 256}, Total: quota.Cost{Count: 1024}, Root: quota.Cost{Count: 1024},
		Reserved: quota.Cost{Count: 256}, Modest: quota.Cost{Count: 8},
		Yields: true,
	}
	oneLookup = quota.Cost{Count: 1}
)

// lookupState is the part of a Service that serves [api.RecordFinder] and [api.Counter].
type lookupState struct {
	once  sync.Once
	quota *quota.Quota

	mu sync.Mutex
	// atReset has the counts at the last reset.
	atReset api.Statistics
}

// admit charges a lookup to the caller until done is called, and bounds its time.
func (s *Service) admit(ctx context.Context, name wire.Name) (_ context.Context, done func(), _ error) {
	l := &s.lookups
	l.once.Do(func() { l.quota = quota.New(lookupLimits) })
	account := l.quota.Account(api.Caller(ctx))
	if !account.Take(oneLookup) {
		return nil, nil, &lookup.QueryError{Fault: lookup.Busy, Name: name, Extended: &wire.ExtendedError{Text: "too many lookups at once"}}
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	return ctx, func() {
		cancel()
		account.Return(oneLookup)
	}, nil
}

// FindRecords implements [api.RecordFinder].
func (s *Service) FindRecords(ctx context.Context, q lookup.Query) (lookup.RecordSet, error) {
	ctx, done, err := s.admit(ctx, q.Name)
	if err != nil {
		return lookup.RecordSet{}, err
	}
	defer done()
	return s.find(ctx, q)
}

func (s *Service) find(ctx context.Context, q lookup.Query) (lookup.RecordSet, error) {
	isAsked := func(l inet.Link) bool { return q.Link == 0 || l.Index == q.Link }
	q.NoMDNS = q.NoMDNS || !slices.ContainsFunc(s.parts.Links.Links(), isAsked)
	return s.parts.Resolver.Query(ctx, resolve.QuerySources{NoServers: upstream.NoServers, Reconfirm: s.awaitReconfirm}, q)
}

func (s *Service) awaitReconfirm(ctx context.Context, name wire.Name, t wire.Type) {
	// It fails only with ctx, which then fails the lookup.
	_, _ = s.Reconfirm(ctx, api.ReconfirmArgs{QueryArgs: api.QueryArgs{Name: name, Type: t}, Wait: true})
}

// Forget implements [api.RecordFinder].
func (s *Service) Forget() {
	s.parts.Links.FlushUnwatched()
	s.parts.Forwarder.Flush()
	s.parts.Resolver.ForgetFailures()
}

// FindHost implements [api.RecordFinder].
func (s *Service) FindHost(ctx context.Context, name wire.Name, family lookup.Family, limits lookup.Limits) (lookup.RecordSet, error) {
	return s.FindRecords(ctx, lookup.Query{Name: s.inASCII(name), Type: addressType(family), Limits: limits})
}

func addressType(family lookup.Family) wire.Type {
	return [...]wire.Type{lookup.AnyFamily: 0, lookup.IPv4: wire.TypeA, lookup.IPv6: wire.TypeAAAA}[family]
}

// inASCII leaves the names of the link in UTF-8 (RFC 6762 section 16), and those that
// have no ASCII form.
func (s *Service) inASCII(name wire.Name) wire.Name {
	labels := slices.Collect(name.Labels())
	for i, label := range labels {
		if utf8.RuneCountInString(label) == len(label) {
			continue
		}
		ascii, err := idna.Lookup.ToASCII(label)
		if err != nil || strings.Contains(ascii, ".") {
			return name
		}
		labels[i] = ascii
	}
	converted, err := wire.NewName(labels...)
	if err != nil || converted == name {
		return name
	}
	if route := s.daemon.Plan().Policy.Decide(name, wire.TypeA).Route; route != policy.Upstream && route != policy.Search {
		return name
	}
	return converted
}

// FindService implements [api.RecordFinder].
func (s *Service) FindService(ctx context.Context, q api.ServiceQuery) (found api.FoundService, err error) {
	domain := q.Domain
	if !domain.Equal(wire.Local) {
		domain = s.inASCII(domain)
	}
	name, fits := q.Prefix.Join(domain)
	if !fits {
		return found, &lookup.QueryError{Fault: lookup.BadRcode, Name: q.Domain, Rcode: wire.NXDomain}
	}
	ctx, done, err := s.admit(ctx, name)
	if err != nil {
		return found, err
	}
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer done()
	q.NoSearch = true
	var txt lookup.RecordSet
	if !q.NoTXT {
		tasks.Go(func() {
			defer guard.Recover("service lookup")
			txt, _ = s.find(ctx, lookup.Query{Name: name, Type: wire.TypeTXT, Limits: q.Limits}) // a service need have none
		})
	}
	srv, err := s.find(ctx, lookup.Query{Name: name, Type: wire.TypeSRV, Limits: q.Limits})
	if err != nil {
		return found, err
	}
	found, err = s.findTargets(ctx, &q, srv)
	if err != nil {
		return found, err
	}
	tasks.Wait()
	for _, r := range txt.Records {
		texts, _ := r.Strings()
		found.TXT = append(found.TXT, slices.DeleteFunc(texts, func(text string) bool { return text == "" })...)
		found.Provenance = found.Then(txt.Provenance)
	}
	return found, nil
}

// findTargets fails only if no target is left.
func (s *Service) findTargets(ctx context.Context, q *api.ServiceQuery, set lookup.RecordSet) (api.FoundService, error) {
	found := api.FoundService{Name: set.Records[0].Name, Provenance: set.Provenance}
	var failure error = &lookup.QueryError{Fault: lookup.NoService, Name: found.Name}
	var mu sync.Mutex
	var tasks sync.WaitGroup
	slots := make(chan struct{}, targetsAtOnce)
	targets := make([]api.ServiceTarget, len(set.Records))
	for i, r := range set.Records {
		srv, _ := r.SRV()
		targets[i].SRV = srv
		if q.NoAddresses || srv.Target.IsRoot() || i >= maxTargets {
			continue
		}
		host := lookup.Query{Name: srv.Target, Type: addressType(q.Family), Limits: q.Limits}
		if set.Source == lookup.FromLink && srv.Target.Under(wire.Local) {
			host.Link = r.Link // on another link the name is another machine's
		}
		slots <- struct{}{}
		tasks.Go(func() {
			defer func() { <-slots }()
			defer guard.Recover("service lookup")
			addresses, err := s.find(ctx, host)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				failure = err
				return
			}
			targets[i].Addresses, found.Provenance = addresses.Records, found.Then(addresses.Provenance)
		})
	}
	tasks.Wait()
	found.Targets = slices.DeleteFunc(targets, func(t api.ServiceTarget) bool {
		return t.Target.IsRoot() || !q.NoAddresses && len(t.Addresses) == 0
	})
	if len(found.Targets) == 0 {
		return found, failure
	}
	return found, nil
}
