package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"dotlocal/internal/base/accept"
	"dotlocal/internal/base/textfile"
	"dotlocal/internal/config"
	"dotlocal/internal/proxy/push"
)

const (
	maxPEMFile = 1 << 20
	// sendBuffer bounds what the kernel holds for a subscriber that does not read.
	sendBuffer = 32 << 10
	// Only TCP finds a subscriber that has vanished. It probes one that has been quiet
	// for tcpKeepalive, every 15 s, and gives up deadPeerTimeout after it last heard
	// from it. That leaves room for lost probes.
	tcpKeepalive, deadPeerTimeout = time.Minute, 2 * time.Minute
)

// pushService is DNS Push on all of its addresses.
type pushService struct {
	server    push.Server
	listeners []net.Listener
	accepting sync.WaitGroup
}

func (s *Service) startPush(c *config.Config) error {
	for addr, a := range listenerScopes(s.proxies, (*linkProxy).PushListen) {
		ln, err := listenTCP(addr)
		if err != nil {
			return c.Errorf(config.Key("proxy", a.proxies[0], "push_port"), "%w", err)
		}
		if s.push == nil {
			s.push = new(pushService)
		}
		p, queries := s.push, s.newListener()
		p.listeners = append(p.listeners, ln)
		if err := queries.serve(a); err != nil {
			return err
		}
		var pairs []keyFiles
		for _, i := range a.proxies {
			pairs = append(pairs, keyFiles{s.proxies[i].TLSCert, s.proxies[i].TLSKey})
		}
		p.accepting.Go(func() { p.server.Serve(ln, s.certs.config(pairs), &source{a.zones, &s.topics, queries.server}) })
	}
	return nil
}

func (p *pushService) stop(ctx context.Context) {
	for _, ln := range p.listeners {
		_ = ln.Close()
	}
	p.accepting.Wait()
	p.server.Shutdown(ctx)
}

// listenTCP binds an address that need not exist yet.
func listenTCP(addr netip.AddrPort) (net.Listener, error) {
	return accept.FreeBind{KeepAlive: tcpKeepalive, Options: []accept.Option{
		{Level: unix.SOL_SOCKET, Name: unix.SO_SNDBUF, Value: sendBuffer},
		{Level: unix.SOL_TCP, Name: unix.TCP_USER_TIMEOUT, Value: int(deadPeerTimeout.Milliseconds())},
	}}.ListenTCP(context.Background(), addr)
}

type keyFiles struct{ cert, key string }

// certificates holds what was last read, so that a renewal disturbs no session.
type certificates struct {
	byFiles atomic.Pointer[map[keyFiles]*tls.Certificate]
	// readFor is the configuration for which they were read.
	readFor *config.Config
}

func (cs *certificates) get(files keyFiles) *tls.Certificate {
	if m := cs.byFiles.Load(); m != nil {
		return (*m)[files]
	}
	return nil
}

// load changes nothing if it fails.
func (cs *certificates) load(c *config.Config) error {
	if c == cs.readFor {
		return nil
	}
	next := map[keyFiles]*tls.Certificate{}
	for i, p := range c.Proxies {
		files := keyFiles{p.TLSCert, p.TLSKey}
		if p.TLSCert == "" {
			continue
		}
		cert, err := loadCertificate(c, i)
		// A daemon that has given up root may no longer be able to read the key.
		if old := cs.get(files); old != nil && errors.Is(err, fs.ErrPermission) {
			slog.Warn("keeping the DNS Push certificate that was read at the start", "error", err)
			cert, err = old, nil
		}
		if err != nil {
			return err
		}
		if cert.Leaf.VerifyHostname(p.Nameserver.Short()) != nil || time.Now().After(cert.Leaf.NotAfter) {
			slog.Warn("the DNS Push certificate has expired or does not bear the name server's name; clients will refuse it",
				"file", p.TLSCert, "nameserver", p.Nameserver.Short(), "expires", cert.Leaf.NotAfter)
		}
		next[files] = cert
	}
	cs.byFiles.Store(&next)
	cs.readFor = c
	return nil
}

func loadCertificate(c *config.Config, i int) (*tls.Certificate, error) {
	p := &c.Proxies[i]
	chain, err := textfile.Read(p.TLSCert, maxPEMFile)
	if err != nil {
		return nil, c.Errorf(config.Key("proxy", i, "tls_cert"), "%w", err)
	}
	key, err := textfile.Read(p.TLSKey, maxPEMFile)
	if err != nil {
		return nil, c.Errorf(config.Key("proxy", i, "tls_key"), "%w", err)
	}
	cert, err := tls.X509KeyPair([]byte(chain), []byte(key))
	if err != nil {
		return nil, c.Errorf(config.Key("proxy", i, "tls_cert"), "%s and %s are not a certificate and its key in PEM form: %w", p.TLSCert, p.TLSKey, err)
	}
	return &cert, nil
}

// config offers whichever of a listener's certificates suits the client, or the first.
func (cs *certificates) config(pairs []keyFiles) *tls.Config {
	return &tls.Config{MinVersion: tls.VersionTLS12, GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
		for _, files := range pairs {
			if cert := cs.get(files); cert != nil && hello.SupportsCertificate(cert) == nil {
				return cert, nil
			}
		}
		return cs.get(pairs[0]), nil
	}}
}
