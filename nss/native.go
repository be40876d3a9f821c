package nss

import (
	"encoding/binary"
	"net/netip"

	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
)

// Version 1 of the protocol must be served for good: a program keeps the
// module that it loaded, however often the daemon is upgraded.
const (
	version1      = 1
	requestHeader = 6
	replyHeader   = 4
	maxAddresses  = 128

	opHost    = 1
	opAddress = 2

	flagMinimal = 1
	flagNoScope = 2
)

// The status byte of a reply.
const (
	statusFound = iota
	statusNotFound
	statusNoData
	statusDeclined
	statusTryAgain
	statusWait
	statusBadRequest
)

// Replies without a body.
const (
	declinedFrame   = "\x01" + string(rune(statusDeclined)) + "\x00\x00"
	tryAgainFrame   = "\x01" + string(rune(statusTryAgain)) + "\x00\x00"
	waitFrame       = "\x01" + string(rune(statusWait)) + "\x00\x00"
	badRequestFrame = "\x01" + string(rune(statusBadRequest)) + "\x00\x00"
)

var nativeProtocol = protocol{parse: parseNative, busy: tryAgainFrame, wait: waitFrame}

func parseNative(b []byte) (req request, complete bool) {
	bad := request{fixedReply: badRequestFrame}
	if len(b) > 0 && b[0] != version1 {
		return bad, true
	}
	if len(b) < requestHeader {
		return request{}, false
	}
	end := requestHeader + int(binary.BigEndian.Uint16(b[4:]))
	if end > maxRequest {
		return bad, true
	}
	if len(b) < end {
		return request{}, false
	}

	req.minimal, req.noScope = b[2]&flagMinimal != 0, b[2]&flagNoScope != 0
	switch b[3] {
	case 0:
		req.family = lookup.AnyFamily
	case 4:
		req.family = lookup.IPv4
	case 6:
		req.family = lookup.IPv6
	default:
		return bad, true
	}
	switch subject := b[requestHeader:end]; b[1] {
	case opHost:
		name, err := wire.ParseName(string(subject))
		if err != nil {
			return request{fixedReply: declinedFrame}, true
		}
		req.name = name
	case opAddress:
		addr, ok := netip.AddrFromSlice(subject)
		if !ok || !req.family.Takes(addr) {
			return bad, true
		}
		req.addr = addr.Unmap()
	default:
		return bad, true
	}
	return req, true
}

func appendNativeReply(b []byte, host lookup.Host) []byte {
	switch host.Status {
	case lookup.Found:
	case lookup.NotFound:
		return append(b, version1, statusNotFound, 0, 0)
	case lookup.NoData:
		return append(b, version1, statusNoData, 0, 0)
	case lookup.TryAgain:
		return append(b, tryAgainFrame...)
	default:
		return append(b, declinedFrame...)
	}

	start := len(b)
	b = append(b, version1, statusFound, 0, 0)
	b = binary.BigEndian.AppendUint32(b, host.TTL)
	b = append(b, byte(max(host.Name.Len()-2, 0)), byte(len(host.Addrs)))
	b = appendHostName(b, host.Name)
	for _, a := range host.Addrs {
		family, bytes := byte(6), a.Addr.As16()
		if a.Addr.Is4() {
			family, bytes = 4, [16]byte{bytes[12], bytes[13], bytes[14], bytes[15]}
		}
		b = binary.BigEndian.AppendUint32(append(b, family), uint32(a.Link))
		b = append(b, bytes[:]...)
	}
	binary.BigEndian.PutUint16(b[start+2:], uint16(len(b)-start-replyHeader))
	return b
}
