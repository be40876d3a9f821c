package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"dotlocal/internal/api"
	"dotlocal/internal/config"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/front/control"
	"dotlocal/internal/host/netlink"
	"dotlocal/internal/state"
)

const (
	// daemonPatience is far more than a status takes, even on a busy machine.
	daemonPatience = 5 * time.Second
	servicesDir    = "/etc/dotlocal/services"
	avahiDir       = "/etc/avahi"
)

var (
	errStalled   = fmt.Errorf("no reply within %s", daemonPatience)
	errNotPublic = errors.New("which is private, or which another user can change")
)

// Machine is what the files and the daemon say.
type Machine struct {
	// State has the default configuration if ConfigErr is set.
	State     *state.Machine
	ConfigErr error
	// Warnings are the faults in files other than the configuration.
	Warnings []string
	// Status is nil if DaemonErr is set.
	Status    *api.StatusReply
	DaemonErr error
	// ownConfig says that the configuration read is the daemon's.
	ownConfig bool
	// digest is that of the configuration as it was read.
	digest string
}

// Survey reads the machine and asks the daemon. An empty path means the daemon's
// configuration, or else the default one.
func Survey(ctx context.Context, path string) *Machine {
	ctx, cancel := context.WithTimeoutCause(ctx, daemonPatience, errStalled)
	defer cancel()
	status, err := control.Status.Call(ctx, control.None{})
	if err != nil {
		m := ReadFiles(path)
		m.DaemonErr = err
		return m
	}
	var m *Machine
	if path == "" && !safeToRead(status.Daemon.ConfigPath) {
		m = readMachine(&state.Machine{}, fmt.Errorf("the daemon names %s, %w", status.Daemon.ConfigPath, errNotPublic))
		path = status.Daemon.ConfigPath
	} else {
		path = cmp.Or(path, status.Daemon.ConfigPath)
		m = ReadFiles(path)
	}
	path, _ = filepath.Abs(path)
	m.Status, m.ownConfig = &status, path == status.Daemon.ConfigPath
	if m.ownConfig {
		// Whatever the files say by now, these are the listeners.
		inForce := *m.State.Config
		inForce.Stub.Listen = nil
		for _, addr := range status.Stub.Listening {
			inForce.Stub.Listen = append(inForce.Stub.Listen, config.DNSAddress{AddrPort: addr})
		}
		m.State.Config = &inForce
		m.State.ReadDNS()
	}
	return m
}

// ReadFiles is Survey without the daemon.
func ReadFiles(path string) *Machine {
	s := &state.Machine{}
	if err := s.ReadConfig(path); err != nil {
		return readMachine(s, err)
	}
	warnings, err := s.Config.CheckSigningKeys()
	m := readMachine(s, err)
	m.Warnings = append(m.Warnings, Lines(warnings)...)
	return m
}

func readMachine(s *state.Machine, configErr error) *Machine {
	m := &Machine{State: s, ConfigErr: configErr}
	if configErr != nil {
		s.Config = config.Default()
	}
	m.digest = s.Config.Digest()
	var err error
	s.Interfaces, err = netlink.List()
	m.Warnings = Lines(errors.Join(s.Config.Warnings(), err, s.ReadHosts(), s.ReadAllow()))
	s.ReadHostname()
	s.ReadDNS()
	for _, w := range s.DNS.Warnings {
		m.Warnings = append(m.Warnings, w.String())
	}
	if s.Config.Responder.Enabled {
		_, problems := dnssd.ReadDir(servicesDir, nil)
		if s.Config.Responder.AvahiFiles {
			_, inServices := dnssd.ReadDir(avahiDir+"/services", nil)
			_, inHosts := dnssd.ReadHosts(avahiDir+"/hosts", nil)
			problems = slices.Concat(problems, inServices, inHosts)
		}
		for _, err := range problems {
			m.Warnings = append(m.Warnings, wire.Printable(err.Error()))
		}
	}
	return m
}

// Lines splits joined errors. The result is not nil.
func Lines(err error) []string {
	if err == nil {
		return []string{}
	}
	return slices.DeleteFunc(strings.Split(err.Error(), "\n"), func(line string) bool { return line == "" })
}
