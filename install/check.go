package install

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/host/portowner"
	"dotlocal/internal/host/resolvfile"
)

const (
	controlSocket = resolvfile.DaemonDir + "/control.sock"

	// askTimeout is for one question, and patience for a daemon that is
	// starting or failing over.
	askTimeout = 2 * time.Second
	patience   = 5 * time.Second
	// followDelay is how long the daemon may take to notice a changed file.
	followDelay = time.Second
	// maxProbed is the number of servers that libc would have used.
	maxProbed = 3
)

const resolvedChoice = `systemd-resolved holds 127.0.0.53 and resolv.conf. There are two ways on:
  dotlocal install --replace-resolved   stop and mask it; uninstall brings it back
  dotlocal install --nss-only           keep it, and serve .local to glibc programs only`

// checkTakeover refuses, before anything is changed, what cannot work.
func (in *installer) checkTakeover(ctx context.Context, resolved bool) error {
	switch {
	case in.NSSOnly && in.ReplaceResolved:
		return errors.New("--nss-only and --replace-resolved exclude each other")
	case in.NSSOnly:
		return nil
	case resolved && !in.ReplaceResolved:
		if in.ReplaceAvahi {
			return errors.New(strings.ReplaceAll(resolvedChoice, "install --", "install --replace-avahi --"))
		}
		return errors.New(resolvedChoice)
	case !in.systemd && in.resolvedIsRunning():
		return in.stopFirst(`systemd-resolved is running, but not under systemd; stop it, start "dotlocal serve" and try again`)
	case !resolved && in.portIsAnothers(ctx):
		if owner, ok := portowner.Find(portowner.UDP, resolvfile.Stub); ok {
			return fmt.Errorf("%v; %s; or use --nss-only", owner, owner.Advice())
		}
		return fmt.Errorf("another program holds %s; stop it, or use --nss-only", resolvfile.Stub)
	case in.live && !in.DryRun && !in.managed() && !daemonIsRunning():
		return errors.New(`the daemon is not running, and no systemd unit can start it; run "dotlocal serve" first, or use --nss-only`)
	}
	return nil
}

// stopFirst refuses beside a daemon that only the admin can stop. A dry run goes
// on, since it is what one does before that.
func (in *installer) stopFirst(advice string) error {
	if !in.DryRun {
		return errors.New(advice)
	}
	in.notef("%s", advice)
	return nil
}

// checkServers refuses a takeover that would lose name servers.
func (in *installer) checkServers(ctx context.Context, resolved bool) error {
	switch {
	case in.NSSOnly:
		return nil
	case resolved:
		return in.checkResolved()
	}
	return in.checkVPN(ctx)
}

func listens(socket string) bool {
	conn, err := net.DialTimeout("unix", socket, askTimeout)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

// anotherServes reports whether a program listens on socket that does not call
// itself dotlocal in its reply to request.
func anotherServes(socket, request string) bool {
	conn, err := net.DialTimeout("unix", socket, askTimeout)
	if err != nil {
		return false
	}
	defer conn.Close()
	// Any failure leaves the reply empty.
	_ = conn.SetDeadline(time.Now().Add(askTimeout))
	_, _ = io.WriteString(conn, request)
	reply := make([]byte, 4096)
	size, _ := conn.Read(reply)
	return !bytes.Contains(reply[:size], []byte("dotlocal"))
}

func daemonIsRunning() bool { return listens(controlSocket) }

func (in *installer) portIsAnothers(ctx context.Context) bool {
	if !in.live {
		return false
	}
	conn, err := net.ListenUDP("udp4", net.UDPAddrFromAddrPort(resolvfile.Stub))
	if err == nil {
		conn.Close()
	}
	return errors.Is(err, syscall.EADDRINUSE) && stubAnswers(ctx) != nil
}

func ask(ctx context.Context, server netip.AddrPort, name string, kind uint16) (*dns.Msg, error) {
	client := dns.Client{Timeout: askTimeout}
	reply, _, err := client.ExchangeContext(ctx, new(dns.Msg).SetQuestion(name, kind), server.String())
	return reply, err
}

// stubAnswers knows dotlocal from another server on the port by its empty
// answer for "local".
func stubAnswers(ctx context.Context) error {
	if !daemonIsRunning() {
		return errors.New("the daemon is not running")
	}
	reply, err := ask(ctx, resolvfile.Stub, "local.", dns.TypeSOA)
	if err == nil && (reply.Rcode != dns.RcodeSuccess || len(reply.Answer) > 0) {
		err = errors.New("another server answers there")
	}
	return err
}

// resolves asks for a name that no cache can hold, in a domain reserved for
// examples (RFC 2606). "No such name" is as good as an address.
func resolves(ctx context.Context, server netip.AddrPort) error {
	reply, err := ask(ctx, server, "check-"+strings.ToLower(rand.Text())+".example.", dns.TypeA)
	if err == nil && reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		err = fmt.Errorf("the answer is %s", dns.RcodeToString[reply.Rcode])
	}
	return err
}

func anyResolves(ctx context.Context, servers []netip.AddrPort) bool {
	return slices.ContainsFunc(servers[:min(len(servers), maxProbed)], func(server netip.AddrPort) bool {
		return resolves(ctx, server) == nil
	})
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// await repeats try until it succeeds or patience runs out.
func await(ctx context.Context, try func(context.Context) error) error {
	for deadline := time.Now().Add(patience); ; {
		err := try(ctx)
		if err == nil || time.Now().After(deadline) {
			return err
		}
		if err := pause(ctx, 200*time.Millisecond); err != nil {
			return err
		}
	}
}

func (in *installer) awaitStub(ctx context.Context) error {
	if !in.live || in.DryRun {
		return nil
	}
	if err := await(ctx, stubAnswers); err != nil {
		return fmt.Errorf("dotlocal does not answer on %s (see stub.listen in its configuration): %w", resolvfile.Stub, err)
	}
	return nil
}

// checkResolution tests the new resolv.conf. online says that the old servers
// answered, so that the stub has to as well.
func (in *installer) checkResolution(ctx context.Context, online bool) error {
	if !in.live || in.DryRun || in.changes == 0 {
		return nil
	}
	if err := pause(ctx, followDelay); err != nil {
		return err
	}
	if !in.namesStub() {
		return errors.New("another program rewrote resolv.conf at once; stop it from doing so, or use --nss-only")
	}
	if !online {
		in.notef("no name server answered before the change, so forwarding was not checked")
		return in.awaitStub(ctx)
	}
	if err := await(ctx, func(ctx context.Context) error { return resolves(ctx, resolvfile.Stub) }); err != nil {
		return fmt.Errorf("names that resolved before do not through dotlocal (see upstream.servers in its configuration): %w", err)
	}
	return nil
}
