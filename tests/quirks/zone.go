package quirks

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"dotlocal/tests/lab"
)

// A Kind of name is the first label of one, before its number.
type Kind string

// The kinds.
const (
	Public   Kind = "public"   // both families, on every server
	OnlyIPv4 Kind = "ipv4"     // three addresses
	Alias    Kind = "alias"    // a CNAME of a public name
	Large    Kind = "large"    // 40 addresses: over 512 bytes
	Huge     Kind = "huge"     // 100 addresses: over 1232 bytes
	Internal Kind = "internal" // only the first server has it
	Split    Kind = "split"    // each server has addresses of its own
	Slow     Kind = "slow"     // internal, and takes the server longer
	Moving   Kind = "moving"   // a TTL of 1 s, and new addresses for each lookup
	Searched Kind = "searched" // one label, found with the second search domain
	Bare     Kind = "bare"     // one label, found as it is
)

const (
	domain     = "example.com"
	searchList = "a.example b.example"
)

func (k Kind) name(number int) string {
	if k == Searched || k == Bare {
		return fmt.Sprintf("%s-%d", k, number)
	}
	return fmt.Sprintf("%s-%d.%s.", k, number, domain)
}

func kindOf(name string) Kind {
	kind, _, _ := strings.Cut(strings.ToLower(name), "-")
	return Kind(kind)
}

// records returns what the server of a rank has for name, in the given lookup of a draw.
func records(name string, rank, lookup int) []dns.RR {
	_, parent, _ := strings.Cut(strings.ToLower(name), ".")
	kind, home := kindOf(name), domain+"."
	switch kind {
	case Searched:
		home = "b.example."
	case Bare:
		home = ""
	}
	if parent != home {
		return nil
	}
	both := func(owner, ttl string, host int) []dns.RR {
		return lab.Records(fmt.Sprintf("%s %s A 198.51.100.%d", owner, ttl, host), fmt.Sprintf("%s %s AAAA 2001:db8::%d", owner, ttl, host))
	}
	many := func(count int) (list []dns.RR) {
		for i := range count {
			list = append(list, lab.Records(name+" A 203.0.113."+strconv.Itoa(1+i))...)
		}
		return list
	}
	switch kind {
	case Public, Searched, Bare:
		return both(name, "300", 1)
	case OnlyIPv4:
		return many(3)
	case Alias:
		return append(lab.Records(name+" CNAME cdn.example."), both("cdn.example.", "300", 2)...)
	case Large:
		return many(40)
	case Huge:
		return many(100)
	case Internal, Slow:
		if rank == 0 {
			return both(name, "300", 3)
		}
	case Split:
		return both(name, "300", 10+rank)
	case Moving:
		return both(name, "1", 100+lookup)
	}
	return nil
}

// answer is a sound resolver's reply.
func answer(query *dns.Msg, rank, lookup int) *dns.Msg {
	reply, q := new(dns.Msg).SetReply(query), query.Question[0]
	reply.RecursionAvailable = true
	all := records(q.Name, rank, lookup)
	for _, r := range all {
		if t := r.Header().Rrtype; t == q.Qtype || t == dns.TypeCNAME {
			reply.Answer = append(reply.Answer, r)
		}
	}
	if len(all) == 0 && q.Name != "." {
		reply.Rcode = dns.RcodeNameError
	}
	if len(reply.Answer) == 0 {
		reply.Ns = soa()
	}
	if query.IsEdns0() != nil {
		reply.SetEdns0(dns.DefaultMsgSize, false)
	}
	return reply
}
