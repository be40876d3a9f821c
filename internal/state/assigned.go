package state

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"reflect"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/host/resolvfile"
)

const (
	assignedVersion = 1
	// maxAssignedSize holds a hundred links with a thousand long domains each.
	maxAssignedSize = 32 << 20
)

// Assigned is what the bus's clients have set for a link. For one of
// systemd-networkd's it only shows which modes were chosen: see [Machine.Assign].
type Assigned struct {
	// Name tells the link from another that has its index after a restart.
	Name string `json:"name"`
	LinkDNS
}

type assignedFile struct {
	Version int              `json:"version"`
	Links   map[int]Assigned `json:"links"`
}

// Assign makes a change for the caller by, and reports whether it changed anything.
// ReadDNS puts it in force.
//
// The settings of a link of systemd-networkd's are networkd's to keep. But its file
// does not tell a mode that was chosen from the default, and this does.
func (s *Machine) Assign(i netlink.Interface, change linkdns.Change, by string) bool {
	link := s.Assigned[i.Index].LinkDNS
	next := change.Apply(link.Settings)
	if reflect.DeepEqual(next, link.Settings) {
		return false
	}
	link.Settings, link.Networkd = next, s.LinkDNS[i.Index].Networkd
	switch change.Field {
	case linkdns.All:
		link.ServersBy, link.DomainsBy, link.ModesBy = by, by, by
	case linkdns.Servers:
		link.ServersBy = by
	case linkdns.Domains:
		link.DomainsBy = by
	default:
		link.ModesBy = by
	}
	assigned := map[int]Assigned{}
	maps.Copy(assigned, s.Assigned)
	assigned[i.Index] = Assigned{i.Name, link}
	if reflect.DeepEqual(next, linkdns.Settings{}) {
		delete(assigned, i.Index)
	}
	s.Assigned = assigned
	return true
}

// readAssigned returns what was stored for the links that are still there.
func (s *Machine) readAssigned(path string) (map[int]Assigned, error) {
	var file assignedFile
	data, err := rootpath.ReadPublic(path, maxAssignedSize)
	if rootpath.IsAbsent(err) {
		return nil, nil
	}
	if err == nil {
		err = json.Unmarshal(data, &file)
	}
	if err == nil && file.Version != assignedVersion {
		err = fmt.Errorf("it has version %d, and this dotlocal reads version %d", file.Version, assignedVersion)
	}
	if err != nil {
		return nil, fmt.Errorf("the links' settings in %s are lost until they are set again: %w", path, err)
	}
	for index, link := range file.Links {
		if checkErr := link.Check(); checkErr != nil {
			err = fmt.Errorf("%s: link %d: %w", path, index, checkErr)
			delete(file.Links, index)
		} else if s.InterfaceName(index) != link.Name {
			delete(file.Links, index)
		}
	}
	return file.Links, err
}

// StoreAssigned writes the file that ReadDNS reads, or removes it if there is
// nothing to keep.
func StoreAssigned(path string, links map[int]Assigned) error {
	if len(links) == 0 {
		if err := os.Remove(path); err != nil && !rootpath.IsAbsent(err) {
			return err
		}
		return nil
	}
	data, err := json.Marshal(assignedFile{assignedVersion, links})
	if err != nil {
		return err
	}
	return resolvfile.Replace(path, string(data)+"\n")
}
