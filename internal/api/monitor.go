package api

import (
	"time"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// MonitorReply is a batch of lookups.
type MonitorReply struct {
	Lookups []Lookup `json:"lookups"`
	// Dropped counts those lost since the last batch, because the client was slow.
	Dropped uint64 `json:"dropped"`
}

// Lookup is a finished lookup.
type Lookup struct {
	Time time.Time `json:"time"`
	// Frontend is "dns", "nss", "command" or "resolved".
	Frontend string    `json:"door"`
	Client   string    `json:"client,omitempty"`
	Name     wire.Name `json:"name"`
	Type     wire.Type `json:"type"`
	Rcode    string    `json:"rcode"`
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
