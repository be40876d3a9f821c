package resolvebus

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"

	"golang.org/x/sys/unix"

	"dotlocal/internal/dns/wire"
)

func isControl(r rune) bool { return r < ' ' || r == 0x7f }

func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }

// isLDH reports whether c may be in a host name (RFC 1123 section 2.1).
func isLDH(c byte) bool { return isLetter(c) || '0' <= c && c <= '9' || c == '-' }

// parseName takes the empty string for the root.
func parseName(parameter, text string) (wire.Name, error) {
	if text == "" {
		return wire.Name{}, nil
	}
	name, err := wire.ParseName(text)
	if err != nil || strings.ContainsFunc(text, isControl) {
		return name, invalid(parameter, "%.300q is not a domain name", text)
	}
	return name, nil
}

// nameText spells a name as resolved does: in ASCII, and without the final dot.
func nameText(name wire.Name) string {
	if name.IsRoot() {
		return "."
	}
	var text []byte
	for label := range name.Labels() {
		for _, c := range []byte(label) {
			switch {
			case isLDH(c) || c == '_':
				text = append(text, c)
			case c == '.' || c == '\\':
				text = append(text, '\\', c)
			default:
				text = fmt.Appendf(text, `\%03d`, c)
			}
		}
		text = append(text, '.')
	}
	return string(text[:len(text)-1])
}

// isTypeLabel reports whether a label is like _ipp or _tcp (RFC 6335 section 5.1).
func isTypeLabel(label string) bool {
	for _, c := range []byte(strings.TrimPrefix(label, "_")) {
		if !isLDH(c) {
			return false
		}
	}
	return len(label) > 1 && label[0] == '_' && isLetter(label[1])
}

func beginsWithType(name wire.Name) bool {
	return isTypeLabel(name.First()) && isTypeLabel(name.Parent().First())
}

// splitService returns the parts of a service's name. The instance is raw. It is
// empty for a plain SRV name, and so is the type for a name of any other form.
func splitService(name wire.Name) (instance, serviceType, domain string) {
	if beginsWithType(name.Parent()) {
		instance, name = name.First(), name.Parent()
	}
	if beginsWithType(name) {
		serviceType, name = name.First()+"."+name.Parent().First(), name.Parent().Parent()
	}
	return instance, serviceType, nameText(name)
}

// familyOf returns AF_UNSPEC for the zero address.
func familyOf(addr netip.Addr) int32 {
	switch {
	case addr.Is4():
		return unix.AF_INET
	case addr.Is6():
		return unix.AF_INET6
	}
	return unix.AF_UNSPEC
}

func parseAddress(family int32, raw []byte) (netip.Addr, error) {
	if family != unix.AF_INET && family != unix.AF_INET6 {
		return netip.Addr{}, invalid("family", "%d is not an address family", family)
	}
	addr, _ := netip.AddrFromSlice(raw)
	if familyOf(addr) != family {
		return addr, &refusal{invalidArgs, varlinkError("BadAddressSize"), fmt.Sprintf("%d bytes are no address of family %d", len(raw), family)}
	}
	return addr, nil
}

// packRecord returns a record's wire form, without compression.
func packRecord(r wire.Record) []byte {
	be := binary.BigEndian
	b := be.AppendUint16(be.AppendUint16(r.Name.Append(make([]byte, 0, r.Len())), uint16(r.Type)), uint16(r.Class))
	return append(be.AppendUint16(be.AppendUint32(b, r.TTL), uint16(len(r.Data))), r.Data...)
}
