package lookup

import (
	"slices"

	"dotlocal/internal/dns/wire"
)

// AddressRun returns the bounds of the first run of address records with one
// owner and type. Those are the ones that take turns.
func AddressRun(records []wire.Record) (start, end int) {
	start = slices.IndexFunc(records, func(r wire.Record) bool { return r.Type.IsAddress() && r.Class == wire.ClassIN })
	if start < 0 {
		return 0, 0
	}
	first := &records[start]
	for end = start + 1; end < len(records); end++ {
		if r := &records[end]; r.Type != first.Type || r.Class != first.Class || !r.Name.Equal(first.Name) {
			break
		}
	}
	return start, end
}

// Rotate moves the addresses of an answer forward by turn places, so that
// clients which take the first are spread over all (RFC 1794).
func Rotate(records []wire.Record, turn uint32) {
	start, end := AddressRun(records)
	if run := records[start:end]; len(run) > 1 {
		by := turn % uint32(len(run))
		slices.Reverse(run[:by])
		slices.Reverse(run[by:])
		slices.Reverse(run)
	}
}
