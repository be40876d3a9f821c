package daemon

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"dotlocal/internal/base/rootpath"
	"dotlocal/internal/config"
	"dotlocal/internal/host/privilege"
	"dotlocal/internal/host/resolvfile"
	"dotlocal/internal/state"
	"dotlocal/nss"
)

// leaveRoot does all that a daemon which was started as root does as root, and
// then gives that up. c is nil unless the admin's files can be used: the stored
// configuration is never root's to act on.
func (d *daemon) leaveRoot(c *config.Config) error {
	if os.Geteuid() != 0 {
		return nil
	}
	u, alone := privilege.User{UID: 0, GID: os.Getegid()}, privilege.RootIsAlone()
	if !alone {
		u = userFor(c)
	}
	for _, dir := range []string{filepath.Dir(nss.SocketPath), stateDir} {
		if err := handOver(dir, u); err != nil {
			slog.Warn("cannot hand a directory to the daemon's user", "error", err)
		}
	}
	d.prepareResolvConf(c)
	for _, f := range d.features {
		if preparer, ok := f.(rootPreparer); ok && c != nil {
			preparer.prepareAsRoot(c)
		}
	}
	if alone {
		slog.Warn("this namespace has no user but root; giving up capabilities only")
		return privilege.Confine()
	}
	if err := u.Become(); err != nil {
		return fmt.Errorf("cannot give up root: %w\nLet it change to user %d and group %d, or start it as an ordinary user with CAP_NET_BIND_SERVICE", err, u.UID, u.GID)
	}
	if c != nil {
		if err := new(state.Machine).ReadConfig(d.ConfigPath); err != nil {
			slog.Warn("a reload will fail, as the daemon's user cannot read the configuration", "uid", u.UID, "error", err)
		}
	}
	return nil
}

// userFor returns whom to become. A bus hangs up on a user without an account, so
// where one is wanted, nobody stands in for a missing dotlocal.
func userFor(c *config.Config) privilege.User {
	u := privilege.DaemonUser()
	if u.UID != privilege.SpareID || c == nil || !c.Bus.Avahi && !c.Bus.Resolved {
		return u
	}
	nobody, ok := privilege.Nobody()
	if !ok {
		return u
	}
	slog.Warn("running as nobody, whom other programs may share, as the bus needs an account; add the user " + privilege.UserName + " and restart")
	return nobody
}

// handOver gives u a directory whose parent is root's. It touches nothing inside.
func handOver(dir string, u privilege.User) error {
	if err := rootpath.MkdirAll(dir); err != nil {
		return err
	}
	return os.Chown(dir, u.UID, u.GID)
}

// prepareResolvConf hands over the directory of the generated resolv.conf. With no
// configuration to go by, it does so if the machine is waiting for that file.
func (d *daemon) prepareResolvConf(c *config.Config) {
	if c == nil {
		awaited := false
		_, _ = rootpath.Walk("", resolvfile.System, func(name string) { awaited = awaited || name == resolvfile.StubFile })
		if !awaited || d.stub.CanListen(resolvfile.Stub) != nil {
			return
		}
		c = config.Default()
	}
	if err := (&state.Machine{Config: c}).Resolvconf().Prepare(); err != nil {
		slog.Warn("cannot prepare the generated resolv.conf", "error", err)
	}
}
