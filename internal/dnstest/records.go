package dnstest

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
	"dotlocal/tests/lab"
)

// cacheFlush is the top bit of a record's class: RFC 6762 section 10.2.
const cacheFlush = 1 << 15

// RRs parses lines of a master file as [lab.Records] does. A leading "!" sets
// the cache-flush bit.
func RRs(lines ...string) (rrs []dns.RR) {
	for _, line := range lines {
		text, flush := strings.CutPrefix(line, "!")
		rr := lab.Records(text)[0]
		if flush {
			rr.Header().Class |= cacheFlush
		}
		rrs = append(rrs, rr)
	}
	return rrs
}

// Records returns lines in the product's type, written as for [RRs].
func Records(lines ...string) (records []wire.Record) {
	for _, line := range lines {
		text, flush := strings.CutPrefix(line, "!")
		message := Must(wire.Parse(lab.Pack(&dns.Msg{Answer: RRs(text)})))
		if len(message.Answers) != 1 {
			panic("dnstest: wire drops the record: " + line)
		}
		record := message.Answers[0]
		record.Flush = flush
		records = append(records, record)
	}
	return records
}

// Texts returns each record, or other value, as text.
func Texts[V fmt.Stringer](values []V) (texts []string) {
	for _, value := range values {
		texts = append(texts, value.String())
	}
	return texts
}

// Unpack reads a message with miekg/dns, and ends the test if it cannot.
func Unpack(t lab.T, data []byte) *dns.Msg {
	t.Helper()
	m := new(dns.Msg)
	if err := m.Unpack(data); err != nil {
		t.Fatalf("unreadable message %x: %v", data, err)
	}
	return m
}
