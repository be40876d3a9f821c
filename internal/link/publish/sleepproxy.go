package publish

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/base/wake"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/link"
	"dotlocal/internal/link/responder"
	"dotlocal/internal/state"
)

// SleepOffer is a sleep proxy's service on one link, and its means to hold sleepers there.
type SleepOffer struct {
	publisher *Publisher
	driver    *responder.Driver
	link      string
	service   dnssd.Service
	changedC  chan struct{}

	// mu guards the rest. It is taken with the driver locked.
	mu sync.Mutex
	// events has none twice, so that a flood of one pushes out no other.
	events []responder.SleeperEvent
	queued map[responder.SleeperEvent]bool
}

// OfferSleepProxy publishes a proxy's service until Close. A link that is down is waited for.
// While the responder is off, the host's name and addresses are published on that link
// too, since clients need them, and nothing else is.
func (p *Publisher) OfferSleepProxy(link, instance string, port uint16) (*SleepOffer, error) {
	o := &SleepOffer{publisher: p, link: link, changedC: make(chan struct{}, 1), service: dnssd.Service{
		Instance: instance, Wildcards: true, Type: wire.MustName(sleep.ServiceType), Port: port,
		Origin: "sleep proxy on " + link, Transient: true,
	}}
	if instance == "" || port == 0 {
		return nil, errors.New("a sleep proxy needs a name and a port")
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.machine == nil {
		return nil, responder.ErrStopped
	}
	if err := checkOfferLink(p.machine, link); err != nil {
		return nil, err
	}
	if _, taken := p.offers.LoadOrStore(link, o); taken {
		return nil, fmt.Errorf("a sleep proxy runs on %s already", link)
	}
	p.applyLocked()
	o.driver = p.run.driver
	return o, nil
}

func interfaceNamed(machine *state.Machine, name string) (netlink.Interface, bool) {
	if i := slices.IndexFunc(machine.Interfaces, func(i netlink.Interface) bool { return i.Name == name }); i >= 0 {
		return machine.Interfaces[i], true
	}
	return netlink.Interface{}, false
}

// checkOfferLink says what setting would keep clients from finding a proxy on a link.
func checkOfferLink(machine *state.Machine, link string) error {
	i, ok := interfaceNamed(machine, link)
	if !ok {
		return fmt.Errorf("there is no interface %.40q", link)
	}
	i.Up, i.Addrs = true, make([]netip.Prefix, 1)
	switch refusal := machine.Refusal(i); {
	case refusal != "":
		return fmt.Errorf("multicast DNS is not used on %s (%s); turn it on under [mdns] in %s, or run: sudo dotlocal mdns on %s",
			link, refusal, machine.Config.FileFor("mdns.enabled"), link)
	case machine.ResponderOn() && !machine.Responds(i):
		return fmt.Errorf("multicast DNS is answered on other links only; run: sudo resolvectl mdns %s yes", link)
	case !machine.Config.Responder.Addresses:
		return fmt.Errorf("clients need this machine's addresses; set addresses = true under [responder] in %s, then run: sudo dotlocal reload",
			machine.Config.FileFor("responder.addresses"))
	}
	return nil
}

// offeredServicesLocked returns the services of the offers whose interface is there, in order.
func (p *Publisher) offeredServicesLocked() (services []dnssd.Service) {
	for _, i := range p.machine.Interfaces {
		if o := p.offerOn(i.Name); o != nil {
			service := o.service
			service.Link = i.Index
			services = append(services, service)
		}
	}
	return services
}

func (p *Publisher) offerOn(link string) *SleepOffer {
	value, _ := p.offers.Load(link)
	o, _ := value.(*SleepOffer)
	return o
}

func (p *Publisher) hasOffers() (found bool) {
	p.offers.Range(func(any, any) bool {
		found = true
		return false
	})
	return found
}

// addOffers completes names with the services of sleep proxies, and with the host that
// they point to if that is not published anyway.
func addOffers(names *responder.Config, offers []dnssd.Service, machine *state.Machine, label string) {
	names.Services = append(names.Services, offers...)
	if names.Host != "" || len(offers) == 0 {
		return
	}
	names.Host, names.NoGroups, names.Hidden, names.LocalAddrs = label, true, machine.Config.MDNS.Options().Off, localAddrs(machine)
	for _, i := range machine.Interfaces {
		if !slices.ContainsFunc(offers, func(s dnssd.Service) bool { return s.Link == i.Index }) {
			names.Silent = append(names.Silent, i.Index)
		}
	}
}

// tellOffer is called with the driver locked.
func (p *Publisher) tellOffer(e responder.SleeperEvent) {
	o := p.offerOn(e.Link)
	if o == nil {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.queued == nil {
		o.queued = map[responder.SleeperEvent]bool{}
	}
	if !o.queued[e] {
		o.queued[e], o.events = true, append(o.events, e)
		wake.Send(o.changedC)
	}
}

// Changed is ready when Events has some.
func (o *SleepOffer) Changed() <-chan struct{} { return o.changedC }

// Events returns those that have come since the last call.
func (o *SleepOffer) Events() []responder.SleeperEvent {
	o.mu.Lock()
	defer o.mu.Unlock()
	events := o.events
	o.events, o.queued = nil, nil
	return events
}

// Hold answers for a sleeper's records, and returns the names that it may not have. It
// must not be called after Close.
func (o *SleepOffer) Hold(mac inet.MAC, seq uint8, records []wire.Record) (refused []wire.Name, err error) {
	if i := slices.IndexFunc(records, func(r wire.Record) bool { return !sleep.IsWellFormed(r) }); i >= 0 {
		return nil, fmt.Errorf("the %s record of %s is not one to answer with", records[i].Type, records[i].Name)
	}
	return o.driver.HoldSleeper(responder.SleeperID{Link: o.link, MAC: mac}, seq, records)
}

// Release forgets a sleeper.
func (o *SleepOffer) Release(mac inet.MAC, goodbye bool) {
	o.driver.ReleaseSleeper(responder.SleeperID{Link: o.link, MAC: mac}, goodbye)
}

// Name describes the service.
func (o *SleepOffer) Name() responder.Name {
	for _, n := range o.driver.Status().Names {
		if n.Origin == wire.Printable(o.service.Origin) {
			return n
		}
	}
	return responder.Name{Kind: responder.KindService, State: link.StateNoLink, Port: o.service.Port}
}

// Close withdraws the service. The sleepers get no goodbyes, since their proxy may only
// be restarting.
func (o *SleepOffer) Close() {
	p := o.publisher
	p.mu.Lock()
	defer p.mu.Unlock()
	o.driver.ReleaseSleepers(o.link)
	p.offers.Delete(o.link)
	if p.machine != nil {
		p.applyLocked()
	}
}
