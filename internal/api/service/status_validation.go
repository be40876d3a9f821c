package service

import (
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
)

func dnssecStatus(machine *state.Machine, v upstream.ValidationStatus) api.DNSSECStatus {
	return api.DNSSECStatus{
		Verdicts: api.Verdicts(v.Verdicts), AnchorExpired: v.AnchorExpired,
		ClockBehindSeconds: int64((v.ClockBehind + time.Second - 1) / time.Second),
		Stripping: lists.Map(v.Stripping, func(s upstream.StrippingServer) api.StrippingServer {
			return api.StrippingServer{Server: s.Server, Link: wire.Printable(machine.InterfaceName(s.Link)), Downgraded: s.Downgraded}
		}),
	}
}
