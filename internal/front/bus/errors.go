package bus

import (
	"errors"
	"fmt"
)

// The standard errors.
const (
	AccessDenied     = "org.freedesktop.DBus.Error.AccessDenied"
	Failed           = "org.freedesktop.DBus.Error.Failed"
	InvalidArgs      = "org.freedesktop.DBus.Error.InvalidArgs"
	LimitsExceeded   = "org.freedesktop.DBus.Error.LimitsExceeded"
	PropertyReadOnly = "org.freedesktop.DBus.Error.PropertyReadOnly"
	UnknownInterface = "org.freedesktop.DBus.Error.UnknownInterface"
	UnknownMethod    = "org.freedesktop.DBus.Error.UnknownMethod"
	UnknownObject    = "org.freedesktop.DBus.Error.UnknownObject"
	UnknownProperty  = "org.freedesktop.DBus.Error.UnknownProperty"
)

// Error is a D-Bus error. Programs go by its name, and show its message.
type Error struct{ Name, Message string }

// Errorf returns an error of the given name.
func Errorf(name, format string, args ...any) *Error {
	return &Error{Name: name, Message: fmt.Sprintf(format, args...)}
}

func (e *Error) Error() string { return e.Message + " (" + e.Name + ")" }

// IsError reports whether err is a D-Bus error of the given name.
func IsError(err error, name string) bool {
	var e *Error
	return errors.As(err, &e) && e.Name == name
}
