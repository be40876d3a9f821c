package lab

import (
	"slices"
	"strings"
	"sync"

	"github.com/miekg/dns"
)

// Records parses lines of a master file, such as "nas.local. A 192.0.2.5". The
// TTL defaults to 120. It panics on a bad line, which is a fault of the test.
func Records(lines ...string) []dns.RR {
	records := make([]dns.RR, len(lines))
	for i, line := range lines {
		record, err := dns.NewRR("$TTL 120\n" + line)
		if err != nil || record == nil {
			panic("lab: bad record: " + line)
		}
		records[i] = record
	}
	return records
}

// Data returns the data of records as sorted text, for comparison.
func Data(records []dns.RR) []string {
	var data []string
	for _, record := range records {
		data = append(data, strings.TrimPrefix(record.String(), record.Header().String()))
	}
	slices.Sort(data)
	return data
}

// Pack returns a message's compressed wire form. It panics if there is none.
func Pack(m *dns.Msg) []byte {
	m.Compress = true
	wire, err := m.Pack()
	if err != nil {
		panic("lab: " + err.Error())
	}
	return wire
}

// recordSet is what a scripted server knows.
type recordSet struct {
	mu     sync.Mutex
	byName map[string][]dns.RR
}

// Set replaces all records, which are given as for [Records].
func (s *recordSet) Set(lines ...string) {
	byName := make(map[string][]dns.RR)
	for _, record := range Records(lines...) {
		name := nameKey(record.Header().Name)
		byName[name] = append(byName[name], record)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byName = byName
}

// match returns the records that answer q, and whether its name has any at all.
func (s *recordSet) match(q dns.Question) (answers []dns.RR, exists bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	records := s.byName[nameKey(q.Name)]
	for _, record := range records {
		if kind := record.Header().Rrtype; kind == q.Qtype || kind == dns.TypeCNAME || q.Qtype == dns.TypeANY {
			answers = append(answers, dns.Copy(record))
		}
	}
	return answers, len(records) > 0
}

// nameKey is equal for names that differ only in escapes and ASCII case.
func nameKey(name string) string {
	var wire [256]byte
	if _, err := dns.PackDomainName(dns.Fqdn(name), wire[:], 0, nil, false); err == nil {
		name, _, _ = dns.UnpackDomainName(wire[:], 0)
	}
	return strings.ToLower(name)
}
