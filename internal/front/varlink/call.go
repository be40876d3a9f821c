package varlink

import (
	"context"
	"encoding/json"
	"maps"
	"net"
	"slices"
	"time"
)

// The standard errors.
const (
	ExpectedMore         = service + ".ExpectedMore"
	InterfaceNotFound    = service + ".InterfaceNotFound"
	MethodNotFound       = service + ".MethodNotFound"
	MethodNotImplemented = service + ".MethodNotImplemented"
	PermissionDenied     = service + ".PermissionDenied"
	invalidParameter     = service + ".InvalidParameter"
)

// Object is a JSON object.
type Object map[string]any

// Error is a varlink error.
type Error struct {
	Name       string
	Parameters Object
}

func (e *Error) Error() string { return e.Name }

// Invalid returns the error for a bad parameter.
func Invalid(parameter string) *Error {
	return &Error{Name: invalidParameter, Parameters: Object{"parameter": parameter}}
}

// Call is a client's call of a method.
type Call struct {
	// Method has its interface's name in front.
	Method string
	// More says that the client takes several replies.
	More bool
	// UID and PID are those of the process that connected.
	UID, PID uint32

	parameters map[string]json.RawMessage
	oneway     bool
	conn       net.Conn
}

// Method serves a call. ctx ends when the client hangs up. An error that is no
// [*Error] closes the connection.
type Method func(ctx context.Context, c *Call) (reply Object, err error)

// Args stores each parameter through the pointer under its name. null is the same as
// absence. It refuses a parameter that is unknown, ill-typed, or required and absent.
func (c *Call) Args(pointers Object, required ...string) error {
	for _, name := range slices.Sorted(maps.Keys(c.parameters)) {
		if pointers[name] == nil || json.Unmarshal(c.parameters[name], pointers[name]) != nil {
			return Invalid(name)
		}
	}
	for _, name := range required {
		if value := c.parameters[name]; value == nil || string(value) == "null" {
			return Invalid(name)
		}
	}
	return nil
}

// Notify sends a reply that is not the last, to a call that has More.
func (c *Call) Notify(parameters Object) error {
	return c.send(reply{Parameters: parameters, Continues: true})
}

// reply has no further keys, on which older clients would fail.
type reply struct {
	Error      string `json:"error,omitempty"`
	Parameters Object `json:"parameters"`
	Continues  bool   `json:"continues,omitempty"`
}

func (c *Call) send(r reply) error {
	if c.oneway {
		return nil
	}
	if r.Parameters == nil {
		r.Parameters = Object{}
	}
	data, err := json.Marshal(r)
	if err != nil {
		return err
	}
	_ = c.conn.SetWriteDeadline(time.Now().Add(writeTimeout))
	_, err = c.conn.Write(append(data, 0))
	return err
}
