package quirks

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

const (
	// directLimit ends a direct lookup that hangs, as glibc does on a deaf TCP server.
	directLimit = 45 * time.Second
	// slack is what the stub may add, besides two round trips.
	slack = time.Second
	// failureMemory outlasts the stub's cached failure (RFC 9520).
	failureMemory = 4 * time.Second
	// tries is how often a draw is run before it has failed. A busy machine adds
	// time, and so moves replies across timeouts.
	tries = 3
)

// A Tally counts the lookups of draws.
type Tally struct {
	// Compared lookups succeeded directly. In StoodIn of them the stub gave a
	// backup's addresses, where that is allowed, and in Completed further ones
	// of the first server's, which glibc had missed. Reruns are draws that had
	// to be run again.
	Lookups, Compared, StoodIn, Completed, Reruns int
}

// Add adds other to t.
func (t *Tally) Add(other Tally) {
	t.Lookups += other.Lookups
	t.Compared += other.Compared
	t.StoodIn += other.StoodIn
	t.Completed += other.Completed
	t.Reruns += other.Reruns
}

// Check makes each of the draw's lookups directly and through the stub. Whenever
// the first succeeds, the second must give the same addresses, and not much later.
func (d Draw) Check(t lab.T) Tally {
	t.Helper()
	for try := range tries {
		var tally Tally
		var breach string
		if !lab.Scope(func(t lab.T) { tally, breach = d.run(t) }) {
			breach = "the lab failed"
		}
		if breach == "" {
			tally.Reruns = min(try, 1)
			return tally
		}
		t.Logf("run %d of %v\n%s", try+1, d, breach)
	}
	t.Errorf("seed %d failed %d times", d.Seed, tries)
	return Tally{}
}

// network is a draw, set up.
type network struct {
	*Draw
	direct, laptop *lab.Host
	servers        []*server
	started        time.Time
	// asked holds when each name was first looked up.
	asked map[string]time.Time
}

func (d Draw) setUp(t lab.T) *network {
	lan := lab.NewLink(t, lab.IPv4Only)
	n := &network{Draw: &d, direct: lab.NewHost(t, "direct", lan), laptop: lab.NewHost(t, "laptop", lan), asked: map[string]time.Time{}}
	host := lab.NewHost(t, "servers", lan)
	host.Sysctl("net/ipv4/icmp_ratelimit", "0")
	lines := []string{"search " + searchList, "options " + strings.Join(d.Options, " ")}
	for rank, p := range d.Servers {
		addr := netip.AddrFrom4([4]byte{192, 0, 2, byte(101 + rank)})
		host.NICs[0].AddAddr(netip.PrefixFrom(addr, 24))
		s := &server{Profile: p, draw: &d, rank: rank, busy: map[netip.Addr]bool{}}
		s.start(host, addr)
		n.servers, lines = append(n.servers, s), append(lines, "nameserver "+addr.String())
	}
	n.direct.SetResolvConf(lines...)
	// As installed: libc reads the file that the daemon generates.
	n.laptop.WriteFile("/etc/dotlocal/resolv.conf", n.direct.ReadFile("/etc/resolv.conf"))
	n.laptop.SetResolvConf("nameserver 127.0.0.53")
	n.laptop.StartDaemon("[mdns]\nenabled = false\n")
	n.laptop.WriteFile("/etc/resolv.conf", n.laptop.ReadFile("/run/systemd/resolve/stub-resolv.conf"))
	n.started = time.Now()
	return n
}

func (d Draw) run(t lab.T) (tally Tally, breach string) {
	n := d.setUp(t)
	for i, l := range d.Lookups {
		if kindOf(l.Name) == Moving && i > 0 {
			time.Sleep(2*n.longestTrip() + 2*time.Second) // for replies under way, and then their TTL
		}
		for _, s := range n.servers {
			s.lookup.Store(int32(i))
		}
		tally.Lookups++
		direct, stub := n.lookUp(l)
		if len(direct.Addrs) == 0 {
			if i+1 < len(d.Lookups) && d.Lookups[i+1].Name == l.Name {
				time.Sleep(failureMemory + 2*n.longestTrip())
			}
			continue
		}
		tally.Compared++
		switch n.compare(l, direct, stub) {
		case completed:
			tally.Completed++
		case stoodIn:
			tally.StoodIn++
		case missing, wrong:
			breach = fmt.Sprintf("%v: directly %v in %v, through the stub %v %s in %v", l, brief(direct.Addrs), direct.Elapsed, brief(stub.Addrs), stub.Error, stub.Elapsed)
		}
		if stub.Elapsed > n.allowance(direct) {
			breach = fmt.Sprintf("%v: directly in %v, through the stub in %v", l, direct.Elapsed, stub.Elapsed)
		}
		if breach != "" {
			return tally, breach + "\n" + n.history()
		}
	}
	return tally, ""
}

// lookUp asks both ways at once. The stub's client is ended when its result no longer matters.
func (n *network) lookUp(l Lookup) (direct, stub lab.Found) {
	directArgs, stubArgs := n.Client.Command(n.direct, l.Family, l.Name), n.Client.Command(n.laptop, l.Family, l.Name)
	directly, throughStub := n.direct.Start(directArgs...), n.laptop.Start(stubArgs...)
	if _, ok := n.asked[l.Name]; !ok {
		n.asked[l.Name] = time.Now()
	}
	lab.Within(directLimit, directly.Exited)
	direct = lab.ReadFound(directly.Kill().Stdout)
	if len(direct.Addrs) > 0 {
		lab.Within(n.allowance(direct)-direct.Elapsed+5*time.Second, throughStub.Exited)
	}
	return direct, lab.ReadFound(throughStub.Kill().Stdout)
}

func (n *network) longestTrip() (trip time.Duration) {
	for _, s := range n.servers {
		trip = max(trip, s.Delay)
	}
	return trip
}

func (n *network) allowance(direct lab.Found) time.Duration {
	return direct.Elapsed + slack + 2*n.longestTrip()
}

// A difference is between the addresses of one family, found both ways.
type difference int

const (
	same difference = iota
	completed
	stoodIn
	missing
	wrong
)

func (n *network) compare(l Lookup, direct, stub lab.Found) difference {
	ipv4, ipv6 := n.compareFamily(l, dns.TypeA, direct, stub), n.compareFamily(l, dns.TypeAAAA, direct, stub)
	if ipv4 <= stoodIn && ipv6 == missing && slices.ContainsFunc(n.Servers[1:], Profile.lacksIPv6) &&
		n.servers[0].couldBePassedOver(n.laptop.V4(), l.query(dns.TypeA).Question[0], n.asked[l.Name]) {
		return stoodIn // the backup's answer is of one family
	}
	return max(ipv4, ipv6)
}

func (n *network) compareFamily(l Lookup, qtype uint16, direct, stub lab.Found) difference {
	ofFamily := func(addrs []string) []string {
		return slices.DeleteFunc(slices.Clone(addrs), func(a string) bool { return strings.Contains(a, ":") == (qtype == dns.TypeA) })
	}
	got, want, query := ofFamily(stub.Addrs), ofFamily(direct.Addrs), l.query(qtype)
	isOf := func(s *server) bool {
		records := answer(query, s.rank, int(s.lookup.Load())).Answer
		return slices.Equal(got, lab.Data(slices.DeleteFunc(records, func(r dns.RR) bool { return r.Header().Rrtype != qtype })))
	}
	switch {
	case slices.Equal(got, want):
		return same
	case len(got) == 0:
		return missing
	case isOf(n.servers[0]) && !slices.ContainsFunc(want, func(a string) bool { return !slices.Contains(got, a) }):
		return completed
	}
	for rank, first := range n.servers[:len(n.servers)-1] {
		if !first.couldBePassedOver(n.laptop.V4(), query.Question[0], n.asked[l.Name]) {
			break
		}
		if isOf(n.servers[rank+1]) {
			return stoodIn
		}
	}
	return wrong
}

// query returns the one that finds the name.
func (l Lookup) query(qtype uint16) *dns.Msg {
	if kindOf(l.Name) == Searched {
		return lab.Question(l.Name+".b.example", qtype)
	}
	return lab.Question(l.Name, qtype)
}

func brief(addrs []string) string {
	if len(addrs) > 4 {
		return fmt.Sprint(len(addrs), " addresses")
	}
	return fmt.Sprint(addrs)
}

func (n *network) history() string {
	var lines []string
	for _, s := range n.servers {
		lines = slices.AppendSeq(lines, strings.Lines(s.history(n.started)))
	}
	slices.Sort(lines)
	return strings.NewReplacer(n.direct.V4().String()+" ", "libc ", n.laptop.V4().String()+" ", "stub ").Replace(strings.Join(lines, ""))
}

// CheckAll checks draws, so many at once: they spend their time waiting.
func CheckAll(t lab.T, draws []Draw, atOnce int) Tally {
	var (
		total Tally
		mu    sync.Mutex
		wg    sync.WaitGroup
	)
	slots := make(chan struct{}, atOnce)
	for _, d := range draws {
		slots <- struct{}{}
		wg.Go(func() {
			defer func() { <-slots }()
			tally := d.Check(t)
			mu.Lock()
			defer mu.Unlock()
			total.Add(tally)
		})
	}
	wg.Wait()
	return total
}
