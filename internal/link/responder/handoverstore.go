package responder

import (
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/base/statefile"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
)

// maxHandoversSize is above what all clients' quotas come to on a few links.
const maxHandoversSize = 64 << 20

type storedHandovers struct {
	Version int                       `json:"version"`
	Links   map[string]storedHandover `json:"links"`
}

type storedHandover struct {
	MAC inet.MAC `json:"mac"`
	Seq uint8    `json:"seq"`
	// Expires is by the wall clock, as the machine may restart.
	Expires time.Time      `json:"expires"`
	Records []storedRecord `json:"records"`
}

// storedRecord is a unique one. It is only compared with others, and never sent.
type storedRecord struct {
	Name wire.Name `json:"name"`
	Type wire.Type `json:"type"`
	Data []byte    `json:"data"`
}

func readHandovers(path string) (map[string]storedHandover, error) {
	var s storedHandovers
	if _, err := statefile.Read(path, maxHandoversSize, storeVersion, &s); err != nil {
		return nil, err
	}
	return s.Links, nil
}

// LoadHandovers returns those that SaveHandover wrote, and whose lease may still last. No
// file is no error.
func LoadHandovers(path string) (handovers []Handover, err error) {
	links, err := readHandovers(path)
	for link, s := range links {
		h := Handover{Link: link, Owner: sleep.Owner{Seq: s.Seq, MAC: s.MAC, WakeMAC: s.MAC}, Lease: min(time.Until(s.Expires), sleep.MaxLease)}
		for _, r := range s.Records {
			h.Records = append(h.Records, wire.Record{Name: r.Name, Type: r.Type, Class: wire.ClassIN, Flush: true, Data: string(r.Data)})
		}
		if h.Lease > 0 {
			handovers = append(handovers, h)
		}
	}
	return handovers, err
}

// SaveHandover puts h in the place of its link's. It replaces a file that cannot be read.
func SaveHandover(path string, h Handover) error {
	s := storedHandover{MAC: h.Owner.MAC, Seq: h.Owner.Seq, Expires: time.Now().Add(h.Lease)}
	for _, r := range h.Records {
		if r.Flush {
			s.Records = append(s.Records, storedRecord{r.Name, r.Type, []byte(r.Data)})
		}
	}
	links := map[string]storedHandover{h.Link: s}
	old, _ := readHandovers(path)
	for link, other := range old {
		if link != h.Link && time.Until(other.Expires) > 0 {
			links[link] = other
		}
	}
	return writeStore(path, storedHandovers{storeVersion, links})
}
