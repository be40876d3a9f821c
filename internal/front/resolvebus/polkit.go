package resolvebus

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/godbus/dbus/v5"

	"dotlocal/internal/api"
	"dotlocal/internal/api/quota"
	"dotlocal/internal/front/bus"
	"dotlocal/internal/front/varlink"
)

const (
	polkitName = "org.freedesktop.PolicyKit1"
	// polkitTimeout is that of most clients' own calls. passwordTimeout leaves time to type.
	polkitTimeout   = 25 * time.Second
	passwordTimeout = 5 * time.Minute
)

var (
	// askingLimits stay below the 128 replies for which dbus-daemon lets a connection wait.
	askingLimits = quota.Limits{
		PerUser: quota.Cost{Count: 32}, Total: quota.Cost{Count: 120}, Reserved: quota.Cost{Count: 40}, Modest: quota.Cost{Count: 2},
	}
	oneQuestion = quota.Cost{Count: 1}
)

// subject is polkit's description of a caller.
type subject struct {
	Kind    string
	Details map[string]dbus.Variant
}

func busSubject(uniqueName string) subject {
	return subject{"system-bus-name", map[string]dbus.Variant{"name": dbus.MakeVariant(uniqueName)}}
}

// processSubject has the kernel's word for the user, so that polkit does not look for
// it in a process that has since run a set-uid program (CVE-2013-4288).
func processSubject(c *varlink.Call) subject {
	return subject{"unix-process", map[string]dbus.Variant{
		"pid": dbus.MakeVariant(c.PID), "uid": dbus.MakeVariant(int32(c.UID)), "start-time": dbus.MakeVariant(uint64(0)),
	}}
}

// question asks whether a caller may take an action.
type question struct {
	subject subject
	uid     uint32
	// action lacks the bus name in front.
	action  string
	details map[string]string
	// interactive lets polkit ask for a password.
	interactive bool
}

// authorize returns nil for root, and for whom polkit vouches. Unlike resolved it does
// not trust the daemon's own user, who may be nobody.
func (f *Front) authorize(ctx context.Context, q question) error {
	if q.uid == 0 {
		return nil
	}
	q.action = BusName + "." + q.action
	text := "only root, or whom polkit allows " + q.action + ", may do this"
	switch v, err := f.askPolkit(ctx, q); {
	case err != nil:
		text = fmt.Sprintf("%s; cannot ask polkit: %v", text, err)
	case v.Authorized:
		return nil
	case v.Challenge: // also if the caller allowed a question, but has no agent to put it
		return &refusal{needsAuthentication, &varlink.Error{Name: "io.systemd.InteractiveAuthenticationRequired"}, text + "; it wants a password"}
	}
	return &refusal{bus.AccessDenied, &varlink.Error{Name: varlink.PermissionDenied}, text}
}

// verdict is polkit's answer.
type verdict struct {
	Authorized, Challenge bool
	Details               map[string]string
}

func (f *Front) askPolkit(ctx context.Context, q question) (v verdict, err error) {
	conn, account := f.conn.Load(), f.asking.Account(q.uid)
	switch {
	case conn == nil || conn.Context().Err() != nil:
		return v, errors.New("there is no system bus")
	case q.uid == api.UnknownUID:
		return v, errors.New("the caller has left")
	case !account.Take(oneQuestion):
		return v, errors.New("too many questions are waiting for it")
	}
	defer account.Return(oneQuestion)
	timeout, allowInteraction := polkitTimeout, uint32(0)
	if q.interactive {
		timeout, allowInteraction = passwordTimeout, 1
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	const noCancellationID = ""
	body, err := conn.Call(ctx, polkitName, "/org/freedesktop/PolicyKit1/Authority", polkitName+".Authority.CheckAuthorization",
		q.subject, q.action, q.details, allowInteraction, noCancellationID)
	if err == nil {
		err = dbus.Store(body, &v)
	}
	return v, err
}
