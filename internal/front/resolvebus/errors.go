package resolvebus

import (
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/linkdns"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/front/bus"
	"dotlocal/internal/front/varlink"
)

// Errors of the bus itself.
const (
	invalidArgs         = bus.InvalidArgs
	notSupported        = "org.freedesktop.DBus.Error.NotSupported"
	timedOut            = "org.freedesktop.DBus.Error.Timeout"
	needsAuthentication = "org.freedesktop.DBus.Error.InteractiveAuthorizationRequired"
)

// refusal is an error in the terms of both protocols.
type refusal struct {
	onBus     string
	onVarlink *varlink.Error
	text      string
}

func (r *refusal) Error() string { return r.text }

func varlinkError(name string) *varlink.Error {
	return &varlink.Error{Name: lookupInterface + "." + name}
}

func invalid(parameter, format string, args ...any) *refusal {
	return &refusal{invalidArgs, varlink.Invalid(parameter), fmt.Sprintf(format, args...)}
}

// refusalOf names an error of the api. One that only the bus can meet, or that has no
// name, lacks onVarlink.
func refusalOf(err error) *refusal {
	if r, ok := errors.AsType[*refusal](err); ok {
		return r
	}
	r := &refusal{onBus: bus.Failed, text: err.Error()}
	failure, isLookup := errors.AsType[*lookup.QueryError](err)
	switch {
	case isLookup:
		r.onBus, r.onVarlink = lookupErrors(failure)
	case errors.Is(err, api.ErrNoSuchLink):
		r.onBus = BusName + ".NoSuchLink"
	case errors.Is(err, api.ErrLinkBusy):
		r.onBus = BusName + ".LinkBusy"
	case errors.Is(err, linkdns.ErrInvalid):
		r.onBus = invalidArgs
	case errors.Is(err, linkdns.ErrUnsupported):
		r.onBus = notSupported
	}
	return r
}

// lookupErrors chooses, for what may pass, the few errors that nss-resolve does not
// take to mean that the name does not exist.
func lookupErrors(e *lookup.QueryError) (onBus string, onVarlink *varlink.Error) {
	switch e.Fault {
	case lookup.NoRecords:
		return BusName + ".NoSuchRR", varlinkError("NoSuchResourceRecord")
	case lookup.NoServers:
		return BusName + ".NoNameServers", varlinkError("NoNameServers")
	case lookup.NotCached:
		return BusName + ".NoSource", varlinkError("NoSource")
	case lookup.NoReply:
		return timedOut, varlinkError("QueryTimedOut")
	case lookup.Busy:
		return bus.LimitsExceeded, varlinkError("MaxAttemptsReached")
	case lookup.BadReply:
		return BusName + ".InvalidReply", varlinkError("InvalidReply")
	case lookup.AliasLoop:
		return BusName + ".CNameLoop", varlinkError("CNAMELoop")
	case lookup.NoService:
		return BusName + ".NoSuchService", varlinkError("ServiceNotProvided")
	case lookup.NotValid:
		return BusName + ".DnssecFailed", extendedError("DNSSECValidationFailed", e, varlink.Object{"result": dnssecResult(e)})
	case lookup.BadRcode:
	}
	return BusName + ".DnsError." + e.Rcode.String(),
		extendedError("DNSError", e, varlink.Object{"rcode": uint16(e.Rcode), "queryString": nameText(e.Name)})
}

func extendedError(name string, e *lookup.QueryError, parameters varlink.Object) *varlink.Error {
	if e.Extended != nil {
		parameters["extendedDNSErrorCode"], parameters["extendedDNSErrorMessage"] = uint16(e.Extended.Code), e.Extended.Text
	}
	err := varlinkError(name)
	err.Parameters = parameters
	return err
}

// dnssecResult is resolved's word for why validation failed.
func dnssecResult(e *lookup.QueryError) string {
	if e.Extended == nil {
		return "invalid"
	}
	switch uint16(e.Extended.Code) {
	case dns.ExtendedErrorCodeSignatureExpired, dns.ExtendedErrorCodeSignatureNotYetValid:
		return "signature-expired"
	case dns.ExtendedErrorCodeDNSKEYMissing, dns.ExtendedErrorCodeNoZoneKeyBitSet:
		return "missing-key"
	case dns.ExtendedErrorCodeRRSIGsMissing, dns.ExtendedErrorCodeNSECMissing:
		return "no-signature"
	}
	return "invalid"
}

// answer gives a call its reply, or else err.
func answer(c *bus.Call, err error, reply ...any) {
	if err != nil {
		r := refusalOf(err)
		c.Fail(&bus.Error{Name: r.onBus, Message: bus.Text(r.text)})
		return
	}
	c.Reply(reply...)
}

// forVarlink returns err as a varlink method should.
func forVarlink(err error) error {
	if err == nil {
		return nil
	}
	if r := refusalOf(err); r.onVarlink != nil {
		return r.onVarlink
	}
	return err
}
