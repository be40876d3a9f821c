package control

import "dotlocal/internal/dns/wire"

// The commands that change the daemon's state.
var (
	Reload    = Command[None, ReloadReply]{Name: "reload", Root: true}
	Flush     = Command[NameArgs, FlushReply]{Name: "flush", Root: true}
	Reconfirm = Command[ReconfirmArgs, ReconfirmReply]{Name: "reconfirm", Root: true}
	Switch    = Command[SwitchArgs, SwitchReply]{Name: "mdns", Root: true}
)

// ReloadReply is also the output of "dotlocal reload --json".
type ReloadReply struct {
	ConfigFiles []string `json:"config_files"`
	Warnings    []string `json:"warnings"`
}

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

// SwitchArgs turns multicast DNS on or off: on one link, or with no Link on all.
type SwitchArgs struct {
	Link string `json:"link"`
	On   bool   `json:"on"`
	// Reset forgets the switch, so that the configuration decides again.
	Reset bool `json:"reset"`
}

// SwitchReply lists the links as they are after the change.
type SwitchReply struct {
	Links  []string     `json:"links"`
	Unused []UnusedLink `json:"unused_links"`
}
