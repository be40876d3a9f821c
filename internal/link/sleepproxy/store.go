package sleepproxy

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/base/statefile"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
)

const (
	storeVersion = 1
	// maxStoreSize allows for names of which every byte is escaped.
	maxStoreSize = 8 * maxRecordBytes
)

// stored is the file of one link.
type stored struct {
	Version int `json:"version"`
	// Port is used again, since clients have it in their caches.
	Port     uint16          `json:"port"`
	Saved    moment          `json:"saved"`
	Sleepers []storedSleeper `json:"sleepers"`
}

// moment is a time by two clocks. The wall clock alone lasts over a reboot, but may step.
type moment struct {
	Wall time.Time `json:"wall"`
	// Boot names the run of the kernel in which clock.Now gave Clock.
	Boot  string    `json:"boot"`
	Clock time.Time `json:"clock"`
}

func (m moment) since(earlier moment) time.Duration {
	if m.Boot != "" && m.Boot == earlier.Boot {
		return max(0, m.Clock.Sub(earlier.Clock))
	}
	return max(0, m.Wall.Sub(earlier.Wall))
}

type storedSleeper struct {
	MAC      inet.MAC `json:"mac"`
	WakeMAC  inet.MAC `json:"wake_mac"`
	Seq      uint8    `json:"seq"`
	Password []byte   `json:"password,omitempty"`
	// Age and Lease lead back from the time of saving to the registration, and on to its end.
	Age     time.Duration  `json:"age_ns"`
	Lease   time.Duration  `json:"lease_ns"`
	Records []storedRecord `json:"records"`
}

type storedRecord struct {
	Name   wire.Name `json:"name"`
	Type   uint16    `json:"type"`
	Unique bool      `json:"unique,omitempty"`
	TTL    uint32    `json:"ttl"`
	Data   []byte    `json:"data"`
}

// saved returns the registrations.
func (m *machine) saved(now time.Time) []storedSleeper {
	sleepers := []storedSleeper{}
	for _, s := range m.sleepers {
		if s.phase == leaving {
			continue
		}
		saved := storedSleeper{
			MAC: s.owner.MAC, WakeMAC: s.owner.WakeMAC, Seq: s.owner.Seq, Password: []byte(s.owner.Password),
			Age: now.Sub(s.registered), Lease: s.expires.Sub(now),
		}
		for _, r := range s.records.list {
			saved.Records = append(saved.Records, storedRecord{r.Name, uint16(r.Type), r.Flush, r.TTL, []byte(r.Data)})
		}
		sleepers = append(sleepers, saved)
	}
	return sleepers
}

// restore takes what saved returned some time ago, and must precede setLink. Any of the
// machines may have woken since, so all are probed again.
func (m *machine) restore(now time.Time, sleepers []storedSleeper, elapsed time.Duration) {
	for _, saved := range sleepers {
		s := &sleeper{
			owner:      sleep.Owner{MAC: saved.MAC, WakeMAC: saved.WakeMAC, Seq: saved.Seq, Password: string(saved.Password)},
			registered: now.Add(-elapsed - saved.Age), expires: now.Add(min(saved.Lease, sleep.MaxLease) - elapsed),
			phase: Probing, hasSlept: true,
		}
		if !s.expires.After(now) {
			continue
		}
		var records []wire.Record
		for _, r := range saved.Records {
			records = append(records, wire.Record{Name: r.Name, Type: wire.Type(r.Type), Class: wire.ClassIN, Flush: r.Unique, TTL: r.TTL, Data: string(r.Data)})
		}
		records = slices.DeleteFunc(records, func(r wire.Record) bool { return !sleep.IsWellFormed(r) || !isAnswer(r) })
		if err := m.checkRoom(s, records); err != nil {
			slog.Warn("dropped a stored registration", "mac", saved.MAC, "reason", err)
			continue
		}
		m.add(s, records)
		for _, a := range s.addresses {
			a.taken = true // if the last proxy was killed
		}
	}
}

// load reads what save wrote. No file is no error.
func load(path string) (s stored, err error) {
	if info, err := os.Lstat(path); err == nil && !info.Mode().IsRegular() {
		return stored{}, fmt.Errorf("%s is not a regular file", path)
	}
	if _, err := statefile.Read(path, maxStoreSize, storeVersion, &s); err != nil {
		return stored{}, err
	}
	return s, nil
}

// save replaces the file whole, or not at all. It holds passwords. It is not synced: a
// machine on its way to sleep waits for the reply, and a slow card can take seconds.
func save(path string, s stored) error {
	s.Version = storeVersion
	data, err := json.Marshal(s)
	if err != nil {
		return err
	}
	next := path + ".new"
	_ = os.Remove(next) // a leftover
	file, err := create(next)
	if err != nil {
		return err
	}
	defer os.Remove(next)
	_, err = file.Write(append(data, '\n'))
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	return os.Rename(next, path)
}

// create makes a new file, never through a link. It gets its directory's owner, so that a
// run by root does not lock the unit's user out.
func create(path string) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	var dir unix.Stat_t
	if err == nil && os.Geteuid() == 0 && unix.Stat(filepath.Dir(path), &dir) == nil {
		_ = file.Chown(int(dir.Uid), int(dir.Gid)) // root has no need of it
	}
	return file, err
}
