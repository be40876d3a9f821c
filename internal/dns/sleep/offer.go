package sleep

import (
	"fmt"
	"strings"

	"dotlocal/internal/dns/wire"
)

// ServiceType is the DNS-SD type under which proxies offer themselves.
const ServiceType = "_sleep-proxy._udp"

// ListName is ServiceType in local.
var ListName = wire.MustName(ServiceType + ".local")

// IsOffer reports whether r is part of a proxy's service, which is of no use while its
// machine sleeps.
func IsOffer(r wire.Record) bool {
	target, _ := r.Target()
	return r.Name.Under(ListName) || r.Type == wire.TypePTR && target.Under(ListName)
}

// Metrics rank a proxy. Each is from 10 to 99, and lower is better.
type Metrics struct {
	Intent, Portability, MarginalPower, TotalPower uint8
}

// Instance returns the name of a proxy's service, such as "80-35-60-70.0 nas". The 0 says
// that it keeps no TCP connection alive. The result may be too long for a label.
func (m Metrics) Instance(name string) string {
	return fmt.Sprintf("%02d-%02d-%02d-%02d.0 %s", m.Intent, m.Portability, m.MarginalPower, m.TotalPower, name)
}

// ParseInstance reads the metrics at the start of a proxy's name. Older proxies have no
// features after them.
func ParseInstance(instance string) (m Metrics, ok bool) {
	for i, field := range [...]*uint8{&m.Intent, &m.Portability, &m.MarginalPower, &m.TotalPower} {
		if i > 0 {
			instance, ok = strings.CutPrefix(instance, "-")
		}
		if i > 0 && !ok || len(instance) < 2 || strings.Trim(instance[:2], "0123456789") != "" {
			return Metrics{}, false
		}
		*field, instance = (instance[0]-'0')*10+instance[1]-'0', instance[2:]
	}
	return m, true
}

// Rank orders proxies by their names, the best first. One without metrics comes last.
func Rank(instance string) int {
	m, ok := ParseInstance(instance)
	if !ok {
		return 100 * 100 * 100 * 100
	}
	return ((int(m.Intent)*100+int(m.Portability))*100+int(m.MarginalPower))*100 + int(m.TotalPower)
}
