package responder

import (
	"errors"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/wire"
)

// ErrStopped is the error of a Driver that has been closed.
var ErrStopped = errors.New("the responder has stopped")

// HoldSleeper answers for a sleeping machine's records, in place of those it had, until
// they are released or given up. It returns the names that were left out. The records must
// be well formed.
func (d *Driver) HoldSleeper(id SleeperID, seq uint8, records []wire.Record) (refused []wire.Name, err error) {
	err = ErrStopped
	d.loop.Do(func(now time.Time) { refused, err = d.machine.holdSleeper(now, id, seq, records) })
	return refused, err
}

// ReleaseSleeper forgets a sleeper.
func (d *Driver) ReleaseSleeper(id SleeperID, goodbye bool) {
	d.loop.Do(func(now time.Time) {
		d.machine.releaseSleepers(now, id.Link, goodbye, func(mac inet.MAC) bool { return mac == id.MAC })
	})
}

// ReleaseSleepers forgets those of a link, without goodbyes.
func (d *Driver) ReleaseSleepers(link string) {
	d.loop.Do(func(now time.Time) { d.machine.releaseSleepers(now, link, false, func(inet.MAC) bool { return true }) })
}

// HandOver returns what to register with a sleep proxy on a link, whose interface has the
// address mac. It ends an earlier registration there.
func (d *Driver) HandOver(link string, mac inet.MAC) (h Handover, err error) {
	err = ErrStopped
	d.loop.Do(func(now time.Time) { h, err = d.machine.handOver(now, link, mac) })
	return h, err
}

// TakeBack tells the link's proxies to drop what they got of a registration that failed.
func (d *Driver) TakeBack(link string) {
	d.loop.Do(func(now time.Time) { d.machine.takeBack(now, link) })
}

// Wake ends the registrations, and probes and announces with the owner option.
func (d *Driver) Wake() { d.loop.Do(d.machine.wake) }
