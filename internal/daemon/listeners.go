package daemon

import (
	"errors"
	"net/netip"
	"slices"

	"dotlocal/internal/config"
	"dotlocal/stub"
)

const cannotListen = "the stub lacks one of its addresses"

// listenError is the fault of a configuration that is valid.
type listenError struct{ error }

func (e listenError) Unwrap() error { return e.error }

// checkListeners fails if the stub is on, and none of its addresses can be had.
func (d *daemon) checkListeners(c *config.Config) error {
	var errs []error
	for _, addr := range c.Stub.Listen {
		err := d.stub.CanListen(addr.AddrPort)
		if err == nil {
			return nil
		}
		errs = append(errs, listenError{err})
	}
	return errors.Join(errs...)
}

// applyListeners gives the stub the addresses of c. Those in d.unbound may go on
// failing, as long as one address works; any other failure is an error.
func (d *daemon) applyListeners(c *config.Config) error {
	configure := func(addrs []netip.AddrPort) error {
		if err := d.stub.Configure(stub.Config{Listen: addrs, Allow: config.Prefixes(c.Stub.Allow)}); err != nil {
			return c.Errorf("stub.listen", "%w", err)
		}
		return nil
	}
	wanted := config.AddrPorts(c.Stub.Listen)
	bound := slices.DeleteFunc(slices.Clone(wanted), func(addr netip.AddrPort) bool { return slices.Contains(d.unbound, addr) })
	if len(bound) > 0 || len(wanted) == 0 {
		if err := configure(bound); err != nil {
			return err
		}
	}
	var unbound []netip.AddrPort
	var errs []error
	for _, addr := range wanted {
		if slices.Contains(bound, addr) {
			continue
		}
		if err := configure(append(bound, addr)); err != nil {
			unbound, errs = append(unbound, addr), append(errs, err)
		} else {
			bound = append(bound, addr)
		}
	}
	if len(bound) == 0 && len(errs) > 0 {
		return errors.Join(errs...)
	}
	d.unbound = unbound
	d.warn("listen", cannotListen, errors.Join(errs...))
	return nil
}
