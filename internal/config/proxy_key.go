package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"syscall"

	"dotlocal/internal/dns/zonekey"
	"dotlocal/internal/host/privilege"
)

func (e proxyEntry) checkSigningKey() error {
	if e.SigningKey != "" && !filepath.IsAbs(e.SigningKey) {
		return e.errorf("signing_key", "must be the absolute path of a PEM file")
	}
	return nil
}

// ReadSigningKeys reads the keys of the ith proxy; none if its zones are not signed.
func (c *Config) ReadSigningKeys(i int) ([]*zonekey.Key, error) {
	if c.Proxies[i].SigningKey == "" {
		return nil, nil
	}
	keys, err := zonekey.Read(c.Proxies[i].SigningKey)
	if err != nil {
		return nil, c.Errorf(Key("proxy", i, "signing_key"), "%w", err)
	}
	return keys, nil
}

// CheckSigningKeys reads every proxy's keys for a command, which may run as another
// user than the daemon.
func (c *Config) CheckSigningKeys() (warnings, faults error) {
	checked := map[string]bool{"": true}
	for i, p := range c.Proxies {
		if checked[p.SigningKey] {
			continue
		}
		checked[p.SigningKey] = true
		switch _, err := c.ReadSigningKeys(i); {
		case errors.Is(err, fs.ErrPermission):
			warnings = errors.Join(warnings, fmt.Errorf("%w; only root can check the key", err))
		case err != nil:
			faults = errors.Join(faults, err)
		default:
			if problem := accessProblem(p.SigningKey, privilege.DaemonUser()); problem != "" {
				warnings = errors.Join(warnings, c.Errorf(Key("proxy", i, "signing_key"), "%s", problem))
			}
		}
	}
	return warnings, faults
}

// accessProblem goes by a key file's own mode, and knows nothing of ACLs.
func accessProblem(path string, daemon privilege.User) string {
	info, err := os.Stat(path)
	if err != nil {
		return ""
	}
	owner, mode := info.Sys().(*syscall.Stat_t), info.Mode()
	switch {
	case mode&0o004 != 0:
		return fmt.Sprintf("every user can read %s, and forge the zones with it; mend that with: chmod o-r %[1]s", path)
	case int(owner.Uid) == daemon.UID && mode&0o400 != 0, int(owner.Gid) == daemon.GID && mode&0o040 != 0:
		return ""
	}
	return fmt.Sprintf("the daemon's user cannot read %s, as it must under systemd and for a reload; mend that with: chown %s %[1]s", path, ownerName(daemon))
}

func ownerName(daemon privilege.User) string {
	if daemon.UID == privilege.SpareID {
		return strconv.Itoa(daemon.UID)
	}
	return privilege.UserName
}
