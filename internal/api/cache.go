package api

import (
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// NameArgs narrows a command to one name, unless that is the root.
type NameArgs struct {
	Name wire.Name `json:"name"`
}

// FlushReply counts what was forgotten.
type FlushReply struct {
	LinkRecords     int `json:"link_records"`
	UpstreamAnswers int `json:"upstream_answers"`
}

// ReconfirmArgs names records that may be stale.
type ReconfirmArgs struct {
	QueryArgs
	// Wait holds the reply until each record has been heard again or dropped.
	Wait bool `json:"wait"`
}

// ReconfirmReply is also the output of "dotlocal reconfirm --json".
type ReconfirmReply struct {
	Name    wire.Name     `json:"name"`
	Records []Reconfirmed `json:"records"`
}

// Verdict is what became of a record in doubt.
type Verdict string

// The verdicts.
const (
	Pending   Verdict = "pending"
	Confirmed Verdict = "confirmed"
	Dropped   Verdict = "dropped"
)

// Reconfirmed is a record that was asked for again.
type Reconfirmed struct {
	Record
	Verdict Verdict `json:"verdict"`
}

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
