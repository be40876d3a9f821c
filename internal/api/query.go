package api

import (
	"net/netip"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// QueryArgs is a question.
type QueryArgs struct {
	Name wire.Name `json:"name"`
	// Type 0 asks for the addresses of both families.
	Type wire.Type `json:"type,omitempty"`
}

// QueryReply is also the output of "dotlocal query --json".
type QueryReply struct {
	Name  wire.Name `json:"name"`
	Rcode string    `json:"rcode"`
	// Found is set when Answers has a record of the type asked for.
	Found      bool          `json:"found"`
	Answers    []Record      `json:"answers"`
	Additional []Record      `json:"additional,omitempty"`
	Source     lookup.Source `json:"source"`
	Server     string        `json:"server,omitempty"`
	Cached     bool          `json:"cached"`
	// Rule and Reason are the policy's, for the name as asked.
	Rule   int                 `json:"rule"`
	Reason string              `json:"reason"`
	Error  *wire.ExtendedError `json:"error,omitempty"`
	// DNSSEC is nil unless the answer is from servers whose answers are validated.
	DNSSEC *Validation `json:"dnssec,omitempty"`
	Millis float64     `json:"duration_ms"`
}

// Record is a resource record as printable text.
type Record struct {
	Name wire.Name `json:"name"`
	Type wire.Type `json:"type"`
	TTL  uint32    `json:"ttl"`
	// Data has the zone of a link-local IPv6 address, where that is known.
	Data string `json:"data"`
	Link string `json:"link,omitempty"`
}

// NewRecord describes r, which came from the named link, if from any.
func NewRecord(r wire.Record, link string) Record {
	link = wire.Printable(link)
	data := r.DataString()
	if addr, ok := r.Addr(); ok && lookup.NeedsScope(addr) {
		data = addr.WithZone(link).String()
	}
	return Record{Name: r.Name, Type: r.Type, TTL: r.TTL, Data: data, Link: link}
}

// NewRecords describes records whose link is not known.
func NewRecords(records []wire.Record) []Record {
	list := make([]Record, len(records))
	for i, r := range records {
		list[i] = NewRecord(r, "")
	}
	return list
}

// NeedsScope reports whether r is an address that is of no use without its link.
func (r Record) NeedsScope() bool {
	addr, err := netip.ParseAddr(r.Data)
	return err == nil && r.Type == wire.TypeAAAA && lookup.NeedsScope(addr)
}
