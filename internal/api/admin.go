package api

// ReloadReply is also the output of "dotlocal reload --json".
type ReloadReply struct {
	ConfigFiles []string `json:"config_files"`
	Warnings    []string `json:"warnings"`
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
