package control

import (
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// The commands that show what others look up. Each is a stream of batches, and
// takes the names under its argument.
var (
	Cache = Command[NameArgs, CacheReply]{Name: "cache", Root: true}
	// Monitor's first batch is empty, and says that it has begun. The daemon
	// hangs up on a client that has not read for a while.
	Monitor = Command[NameArgs, MonitorReply]{Name: "monitor", Root: true}
)

// CacheReply is a batch. All of them, joined, are the output of "dotlocal cache --json".
type CacheReply struct {
	Link     []Record       `json:"link"`
	Upstream []CachedAnswer `json:"upstream"`
}

// CachedAnswer is an upstream's answer to one question.
type CachedAnswer struct {
	Name             wire.Name     `json:"name"`
	Type             wire.Type     `json:"type"`
	DNSSECOK         bool          `json:"dnssec_ok"`
	CheckingDisabled bool          `json:"checking_disabled"`
	Rcode            string        `json:"rcode"`
	Server           lookup.Server `json:"server"`
	// TTL is the seconds that remain: 0 for a stale answer.
	TTL     uint32   `json:"ttl"`
	Stale   bool     `json:"stale"`
	Answers []Record `json:"answers"`
}

// NewRecords describes records whose link is not known.
func NewRecords(records []wire.Record) []Record {
	list := make([]Record, len(records))
	for i, r := range records {
		list[i] = NewRecord(r, "")
	}
	return list
}

// MonitorReply is a batch of lookups.
type MonitorReply struct {
	Lookups []Lookup `json:"lookups"`
	// Dropped counts those lost since the last batch, because the client was slow.
	Dropped uint64 `json:"dropped"`
}

// Lookup is a finished lookup.
type Lookup struct {
	Time time.Time `json:"time"`
	// Door is "dns", "nss" or "command".
	Door   string    `json:"door"`
	Client string    `json:"client,omitempty"`
	Name   wire.Name `json:"name"`
	Type   wire.Type `json:"type"`
	Rcode  string    `json:"rcode"`
	// Answers has the first of AnswerCount records.
	Answers     []Record            `json:"answers"`
	AnswerCount int                 `json:"answer_count"`
	Source      lookup.Source       `json:"source"`
	Server      string              `json:"server,omitempty"`
	Cached      bool                `json:"cached"`
	Rule        int                 `json:"rule"`
	Route       policy.Route        `json:"route"`
	Error       *wire.ExtendedError `json:"error,omitempty"`
	Millis      float64             `json:"duration_ms"`
}
