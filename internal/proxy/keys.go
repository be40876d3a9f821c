package proxy

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"

	"dotlocal/internal/config"
	"dotlocal/internal/dns/zonekey"
)

// keyFile is what was read from a signing_key.
type keyFile struct {
	keys []*zonekey.Key
	info fs.FileInfo
}

// signingKeys holds the key files of one configuration. The zero value is empty.
type signingKeys struct {
	readFor *config.Config
	byPath  map[string]*keyFile
}

// reread returns the keys of c, which are to take the place of s.
func (s signingKeys) reread(c *config.Config) (signingKeys, error) {
	if c == s.readFor {
		return s, nil
	}
	next := signingKeys{c, map[string]*keyFile{}}
	for i, p := range c.Proxies {
		if p.SigningKey == "" || next.byPath[p.SigningKey] != nil {
			continue
		}
		info, _ := os.Stat(p.SigningKey)
		keys, err := c.ReadSigningKeys(i)
		file, last := &keyFile{keys, info}, s.byPath[p.SigningKey]
		switch {
		case err == nil:
		case !errors.Is(err, fs.ErrPermission):
			return s, err
		case last != nil && !last.differsFrom(info):
			slog.Warn("keeping the signing key that was read at the start", "error", err)
			file = last
		default:
			// To go on in silence would let the admin publish a DS for a key that is not in use.
			return s, fmt.Errorf("%w; let the daemon's user (uid %d) read it, and reload", err, os.Geteuid())
		}
		next.byPath[p.SigningKey] = file
	}
	return next, nil
}

// differsFrom reports whether the file is seen to have changed. now may be nil.
func (f *keyFile) differsFrom(now fs.FileInfo) bool {
	return f.info != nil && now != nil && (f.info.Size() != now.Size() || !f.info.ModTime().Equal(now.ModTime()))
}

// giveTo puts the keys in force. Queries may be under way.
func (s signingKeys) giveTo(proxies ...*linkProxy) {
	for _, p := range proxies {
		p.keyFile.Store(s.byPath[p.SigningKey])
	}
}

// keys returns those that sign the proxy's zones; none if they are not signed.
func (p *linkProxy) keys() []*zonekey.Key {
	if f := p.keyFile.Load(); f != nil {
		return f.keys
	}
	return nil
}

func (p *linkProxy) keyTags() []uint16 {
	tags := []uint16{}
	for _, k := range p.keys() {
		tags = append(tags, k.Tag())
	}
	return tags
}
