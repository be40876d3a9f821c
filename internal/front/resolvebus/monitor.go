package resolvebus

import (
	"context"
	_ "embed" // for the description
	"reflect"

	"dotlocal/internal/front/varlink"
)

const monitorInterface = lookupInterface + ".Monitor"

//go:embed idl/monitor.varlink
var monitorDescription string

// monitorInterface shows to all what any user can read on the bus, and nothing else.
func (f *Front) monitorInterface() varlink.Interface {
	return varlink.Interface{Name: monitorInterface, Description: monitorDescription + configurationTypes, Methods: map[string]varlink.Method{
		"DumpStatistics":            f.dumpStatistics,
		"SubscribeDNSConfiguration": f.subscribeConfiguration,

		"FlushCaches":         f.guarded("flush-caches", Service.Forget),
		"ResetStatistics":     f.guarded("reset-statistics", Service.ResetStatistics),
		"ResetServerFeatures": f.guarded("reset-server-features", Service.ResetServers),

		"SubscribeQueryResults": nil, "DumpCache": nil, "DumpServerState": nil,
	}}
}

// readInteractive takes the one parameter that all of the interface's methods have.
func readInteractive(c *varlink.Call) (interactive bool, err error) {
	err = c.Args(varlink.Object{"allowInteractiveAuthentication": &interactive})
	return interactive, err
}

// guarded returns a method for root, and for whom polkit allows an action.
func (f *Front) guarded(action string, run func(Service)) varlink.Method {
	return func(ctx context.Context, c *varlink.Call) (varlink.Object, error) {
		interactive, err := readInteractive(c)
		if err != nil {
			return nil, err
		}
		if err := f.authorize(ctx, question{subject: processSubject(c), uid: c.UID, action: action, interactive: interactive}); err != nil {
			return nil, forVarlink(err)
		}
		run(f.service)
		return varlink.Object{}, nil
	}
}

func (f *Front) dumpStatistics(_ context.Context, c *varlink.Call) (varlink.Object, error) {
	_, err := readInteractive(c)
	s := f.service.Statistics()
	return varlink.Object{
		"transactions": varlink.Object{
			"currentTransactions": s.Pending, "totalTransactions": s.Hits + s.Misses,
			// The cache does not know why an expired answer was wanted.
			"totalTimeouts": s.Timeouts, "totalTimeoutsServedStale": 0,
			"totalFailedResponses": s.Failures, "totalFailedResponsesServedStale": s.Stale,
		},
		"cache": varlink.Object{"size": s.Cached, "hits": s.Hits, "misses": s.Misses},
		"dnssec": varlink.Object{
			"secure": s.Verdicts.Secure, "insecure": s.Verdicts.Insecure, "bogus": s.Verdicts.Bogus, "indeterminate": s.Verdicts.Indeterminate,
		},
	}, err
}

// subscribeConfiguration sends the settings now and after each change, for
// systemd-networkd-wait-online --dns.
func (f *Front) subscribeConfiguration(ctx context.Context, c *varlink.Call) (varlink.Object, error) {
	if _, err := readInteractive(c); err != nil {
		return nil, err
	}
	if !c.More {
		return nil, &varlink.Error{Name: varlink.ExpectedMore}
	}
	for last := varlink.Object(nil); ; {
		config, changedC := f.config()
		if next := configuration(&config); !reflect.DeepEqual(next, last) {
			last = next
			if err := c.Notify(next); err != nil {
				return nil, err
			}
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-changedC:
		}
	}
}
