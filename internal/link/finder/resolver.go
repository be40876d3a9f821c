package finder

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/discovery"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
)

const (
	// resolveTimeout is Avahi's.
	resolveTimeout = 5 * time.Second
	// maxResolveTime is for a question that the rate limit has delayed. Clients of the bus
	// give up after 25 s.
	maxResolveTime = 20 * time.Second
	// Among more than crowd feeds, a resolver that is answered at once gives its own back
	// for restTime. Most are stopped by then, and thousands would take megabytes.
	crowd, restTime = 1024, 5 * time.Second
	// secondChoiceDelay is how long a resolver waits for the first transport, or for a
	// real link, before it takes a second transport or the loopback.
	secondChoiceDelay = 500 * time.Millisecond
	// maxCandidates are the SRV records of one name whose hosts are asked for.
	maxCandidates = 8
)

// errNotYet says that the records may still come.
var errNotYet = errors.New("not yet")

// resolver works its answer out afresh from its feeds whenever one has changed.
type resolver struct {
	job
	target discovery.Target
	report func(discovery.Result)
	// last is the answer that was reported, while it holds.
	last discovery.Result
	// timer runs from waitingSince, while there is neither an answer nor a failure.
	timer        *time.Timer
	waitingSince time.Time

	// rest ends a time without feeds.
	rest *time.Timer

	reviewed, takesSecondChoice, failed bool
}

// Resolve reports a target's answer as it changes, until stop is called. See api.Finder.
func (f *Finder) Resolve(uid uint32, t discovery.Target, report func(discovery.Result)) (stop func(), err error) {
	r := &resolver{job: job{finder: f, uid: uid}, target: t, report: report}
	return f.start(r, func() {
		r.stopWaiting()
		if r.rest != nil {
			r.rest.Stop()
		}
	})
}

func (r *resolver) changed(*feed, discovery.Change, item) { r.finder.markStale(r) }

func (r *resolver) review() {
	result, err := r.find()
	releaseUnwanted(r, nil)
	if f := r.finder; err == nil && !r.reviewed && len(f.feeds) > crowd {
		releaseUnwanted(r, nil)
		r.rest = time.AfterFunc(restTime, func() { f.do(func() { f.markStale(r) }) })
	}
	r.reviewed = true
	if err == nil {
		r.stopWaiting()
		if !sameAnswer(result, r.last) {
			r.last, r.failed = result, false
			r.report(result)
		}
		return
	}
	r.last = discovery.Result{}
	if !r.failed && errors.Is(err, errNotYet) {
		err = r.wait()
	}
	if !r.failed && err != nil {
		r.stopWaiting()
		r.failed = true
		r.report(discovery.Result{Err: err})
	}
}

// sameAnswer overlooks a record's coming over the other family too.
func sameAnswer(a, b discovery.Result) bool {
	return slices.EqualFunc(a.Parts(), b.Parts(), func(x, y discovery.Item) bool { return x.Place.Link == y.Place.Link && x.Same(y.Record) })
}

// wait has r reviewed at the next of its two times, and fails after the last.
func (r *resolver) wait() error {
	f := r.finder
	if r.timer == nil {
		r.waitingSince = time.Now()
		r.timer = time.AfterFunc(secondChoiceDelay, func() {
			f.do(func() {
				r.takesSecondChoice = true
				f.markStale(r)
			})
		})
		return nil
	}
	waited := time.Since(r.waitingSince)
	left := resolveTimeout - waited
	if left <= 0 {
		if waited >= maxResolveTime || !slices.ContainsFunc(r.holds, hold.isBarelyAsked) {
			return discovery.ErrTimeout
		}
		left = time.Second
	}
	if r.takesSecondChoice {
		r.timer.Reset(left)
	}
	return nil
}

func (h hold) isBarelyAsked() bool {
	return len(h.items) == 0 && h.key.Transport == discovery.Multicast && h.finder.sources.Links.IsBarelyAsked(h.key.name, h.key.typ, h.key.Link)
}

func (r *resolver) stopWaiting() {
	if r.timer != nil {
		r.timer.Stop()
		r.timer = nil
	}
}

func (r *resolver) find() (result discovery.Result, err error) {
	t := &r.target
	switch t.Kind {
	case discovery.Host:
		result.Main, err = r.address(t.Name, t.Scope, t.Only, r.last.Main)
	case discovery.Reverse:
		var pointers []discovery.Item
		pointers, err = r.records(t.Name, wire.TypePTR, t.Scope)
		if err == nil {
			result.Main = slices.MinFunc(pointers, keeping(r.last.Main, byPlace))
		}
	case discovery.Service:
		return r.findService()
	}
	return result, err
}

func (r *resolver) findService() (discovery.Result, error) {
	t := &r.target
	// Both are asked for before either is awaited, so that they share a packet.
	candidates, err := r.records(t.Name, wire.TypeSRV, t.Scope)
	var texts []discovery.Item
	if !t.NoText {
		var textErr error
		texts, textErr = r.records(t.Name, wire.TypeTXT, t.Scope)
		if err == nil && !errors.Is(textErr, errNotYet) {
			err = textErr
		}
	}
	if err != nil {
		return discovery.Result{}, err
	}
	slices.SortStableFunc(candidates, r.compareCandidates)
	failure := error(discovery.DNSError(wire.NoError))
	for _, candidate := range candidates[:min(len(candidates), maxCandidates)] {
		result, err := r.complete(overIPv4(candidate, candidates), texts)
		if err == nil {
			return result, nil
		}
		if !errors.Is(failure, errNotYet) {
			failure = err
		}
	}
	return discovery.Result{}, failure
}

// compareCandidates keeps to the link of the last answer, and then follows RFC 2782.
func (r *resolver) compareCandidates(a, b discovery.Item) int {
	x, _ := a.SRV()
	y, _ := b.SRV()
	link := r.last.Main.Place.Link
	return cmp.Or(
		first(a.Place.Link == link, b.Place.Link == link), byLink(a, b),
		cmp.Compare(x.Priority, y.Priority), cmp.Compare(y.Weight, x.Weight),
	)
}

// overIPv4 returns i as it came over IPv4, if it did.
func overIPv4(i discovery.Item, among []discovery.Item) discovery.Item {
	for _, twin := range among {
		if twin.Place == (discovery.Place{Link: i.Place.Link, Only: inet.IPv4}) && twin.Data == i.Data {
			return twin
		}
	}
	return i
}

// complete adds to an SRV record the other parts from its link.
func (r *resolver) complete(srv discovery.Item, texts []discovery.Item) (result discovery.Result, err error) {
	result.Main = srv
	if !r.target.NoAddress {
		data, _ := srv.SRV()
		scope := dnssd.Scope{Link: cmp.Or(srv.Place.Link, r.target.Link), Only: r.target.Only}
		result.Address, err = r.address(data.Target, scope, srv.Place.Only, r.last.Address)
	}
	if err != nil || r.target.NoText {
		return result, err
	}
	at := slices.IndexFunc(texts, func(text discovery.Item) bool { return text.Place.Link == srv.Place.Link })
	if at < 0 {
		return result, errNotYet
	}
	result.Text = texts[at]
	return result, nil
}

// address returns last while that holds. Else one of the family over which the host
// was found comes first, and the other type is asked for only for want of that.
func (r *resolver) address(host wire.Name, scope dnssd.Scope, over inet.Families, last discovery.Item) (discovery.Item, error) {
	t := wire.TypeA
	if cmp.Or(r.target.AddressFamily, over) == inet.IPv6 {
		t = wire.TypeAAAA
	}
	t = cmp.Or(last.Type, t)
	found, err := r.records(host, t, scope)
	if err != nil && r.target.AddressFamily == 0 {
		firstErr := err
		found, err = r.records(host, t.OtherFamily(), scope)
		// A DNS server is sure to answer the first question too.
		overtook := err == nil && found[0].Place.Link == mdns.AllLinks && errors.Is(firstErr, errNotYet) && !r.takesSecondChoice
		if overtook || err != nil && !errors.Is(err, errNotYet) {
			err = firstErr
		}
	}
	if err != nil {
		return discovery.Item{}, err
	}
	return slices.MinFunc(found, keeping(last, func(a, b discovery.Item) int {
		return cmp.Or(byLink(a, b), first(!needsScope(a), !needsScope(b)), byPlace(a, b))
	})), nil
}

func needsScope(i discovery.Item) bool {
	addr, _ := i.Addr()
	return lookup.NeedsScope(addr)
}

// records returns some records, the newest first, or why there are none.
func (r *resolver) records(name wire.Name, t wire.Type, scope dnssd.Scope) ([]discovery.Item, error) {
	var failure error
	for _, transport := range r.finder.transports(name, t, r.target.Transport) {
		if errors.Is(failure, errNotYet) && !r.takesSecondChoice {
			break
		}
		found, err := r.read(newKey(name, t, scope, transport))
		if err == nil {
			return found, nil
		}
		if !errors.Is(failure, errNotYet) {
			failure = err
		}
	}
	return nil, failure
}

func (r *resolver) read(key feedKey) ([]discovery.Item, error) {
	h, _, err := holdFeed(r, key)
	if err != nil {
		return nil, err
	}
	// What is on the loopback is there at once, but its address is of no use to others.
	onlyLoopback := !slices.ContainsFunc(h.items, func(i item) bool { return i.place.Link != loopback })
	if len(h.items) == 0 || onlyLoopback && r.awaitsRealLink(key) {
		return nil, cmp.Or(h.err, errNotYet)
	}
	found := make([]discovery.Item, 0, len(h.items))
	for _, i := range slices.Backward(h.items) {
		found = append(found, discovery.Item{Record: i.Record, Place: i.place, Cached: i.arrival <= h.since})
	}
	return found, nil
}

func (r *resolver) awaitsRealLink(key feedKey) bool {
	return key.Link == mdns.AllLinks && key.typ != wire.TypePTR && !r.takesSecondChoice && len(r.finder.sources.Links.Links()) > 0
}

// first orders what passes a test before what does not.
func first(a, b bool) int {
	switch {
	case a == b:
		return 0
	case a:
		return -1
	}
	return 1
}

func byLink(a, b discovery.Item) int {
	return first(a.Place.Link != loopback, b.Place.Link != loopback)
}

func byPlace(a, b discovery.Item) int {
	return cmp.Or(byLink(a, b), cmp.Compare(a.Place.Only, b.Place.Only))
}

// keeping puts last before all else.
func keeping(last discovery.Item, compare func(a, b discovery.Item) int) func(a, b discovery.Item) int {
	isLast := func(i discovery.Item) bool { return i.Place.Link == last.Place.Link && i.Data == last.Data }
	return func(a, b discovery.Item) int { return cmp.Or(first(isLast(a), isLast(b)), compare(a, b)) }
}
