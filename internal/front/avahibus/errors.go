package avahibus

import (
	"strings"
	"unicode"

	"dotlocal/internal/front/bus"
)

// failure is one of Avahi's errors, by its name in the interface.
type failure string

// success stands where a signal needs an error's name and there is none.
const success = Name + ".Success"

const (
	errAccessDenied       failure = "AccessDenied"
	errFailure            failure = "Failure"
	errInvalidAddress     failure = "InvalidAddressError"
	errInvalidDNSError    failure = "InvalidDNSErrorError"
	errInvalidDomainName  failure = "InvalidDomainNameError"
	errInvalidFlags       failure = "InvalidFlagsError"
	errInvalidHostName    failure = "InvalidHostNameError"
	errInvalidInterface   failure = "InvalidInterfaceError"
	errInvalidKey         failure = "InvalidKeyError"
	errInvalidProtocol    failure = "InvalidInterfaceProtocolError"
	errInvalidServiceName failure = "InvalidServiceNameError"
	errInvalidServiceType failure = "InvalidServiceTypeError"
	errIsPattern          failure = "IsPatternError"
	errNotFound           failure = "NotFoundError"
	errNotPermitted       failure = "NotPermittedError"
	errOS                 failure = "OSError"
	errTimeout            failure = "TimeoutError"
	errTooManyClients     failure = "TooManyClientsError"
	errTooManyObjects     failure = "TooManyObjectsError"
)

// name returns the name on the bus.
func (f failure) name() string {
	if f == errAccessDenied {
		return bus.AccessDenied
	}
	return Name + "." + string(f)
}

// Error spells the name out, as in "Invalid host name".
func (f failure) Error() string {
	name := strings.TrimSuffix(string(f), "Error")
	var text strings.Builder
	for i, r := range name {
		if i > 0 && unicode.IsUpper(r) && unicode.IsLower(rune(name[i-1])) {
			text.WriteByte(' ')
			if i+1 < len(name) && unicode.IsLower(rune(name[i+1])) {
				r = unicode.ToLower(r)
			}
		}
		text.WriteRune(r)
	}
	return text.String()
}

func (f failure) busError() *bus.Error { return &bus.Error{Name: f.name(), Message: f.Error()} }

// Unwrap lets [bus.Call.Fail] find the name.
func (f failure) Unwrap() error { return f.busError() }

// because returns f with a cause in its message.
func (f failure) because(cause error) error { return bus.Errorf(f.name(), "%v: %v", f, cause) }
