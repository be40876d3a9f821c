package sleepclient

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"dotlocal/internal/base/clock"
	"dotlocal/internal/base/guard"
	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/sleep"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link"
)

const (
	// What has no reply is sent again at each resendInterval. After maxSilence with no
	// reply at all, the next proxy has its turn.
	resendInterval, maxSilence = 500 * time.Millisecond, 2750 * time.Millisecond
	// window is how many messages may await their replies, once the first has had its own.
	window = 16
)

// reply is one from the proxy's port.
type reply struct {
	sleep.Reply
	from netip.Addr
}

// message is a part of a registration.
type message struct {
	id   uint16
	data []byte
	// due is when to send it; zero before the first time.
	due time.Time
}

// exchange sends a registration, and returns where it was accepted and the shortest lease.
// The first message has the host's records. It goes alone, to each address in turn, and the
// others follow to the address that has replied.
func (c *Client) exchange(ctx context.Context, p proxy, all sleep.Registration) (to netip.AddrPort, lease time.Duration, err error) {
	unanswered, err := c.pack(all)
	if err != nil {
		return to, 0, err
	}
	replyC := make(chan reply, 2*window)
	conns, closeAll, err := c.open(p, replyC)
	if err != nil {
		return to, 0, err
	}
	defer closeAll()
	var sendErr error
	lease, giveUp, accepted := all.Lease, time.Now().Add(maxSilence), false
	for tries := 0; len(unanswered) > 0; {
		now, next, sending := time.Now(), giveUp, unanswered[:1]
		if !now.Before(giveUp) {
			return to, 0, errors.Join(errors.New("no reply"), sendErr)
		}
		if accepted {
			sending = unanswered[:min(window, len(unanswered))]
		}
		for _, m := range sending {
			if !m.due.After(now) {
				if !accepted {
					to, tries = netip.AddrPortFrom(p.addrs[tries%len(p.addrs)], p.port), tries+1
				}
				sendErr, m.due = conns[inet.FamilyOf(to.Addr())].Send(c.Link.Index, netip.Addr{}, to, m.data), now.Add(resendInterval)
			}
			next = clock.Earliest(next, m.due)
		}
		select {
		case <-ctx.Done():
			return to, 0, context.Cause(ctx)
		case <-time.After(next.Sub(now)):
		case r := <-replyC:
			i := slices.IndexFunc(sending, func(m *message) bool { return m.id == r.ID })
			if i < 0 {
				continue
			}
			if r.Rcode != wire.NoError {
				return to, 0, fmt.Errorf("the reply was %s", r.Rcode)
			}
			if !accepted && slices.Contains(p.addrs, r.from) {
				to = netip.AddrPortFrom(r.from, p.port)
			}
			unanswered, accepted = slices.Delete(unanswered, i, i+1), true
			lease, giveUp = min(lease, r.Lease), time.Now().Add(maxSilence)
		}
	}
	return to, lease, nil
}

func (c *Client) pack(all sleep.Registration) (messages []*message, err error) {
	all.ID = uint16(c.Querier.System().NewRand().Uint32())
	for _, part := range all.Split(min(sleep.MessageSize, c.Link.MessageLimit())) {
		data, err := part.Pack()
		if err != nil {
			return nil, err
		}
		messages = append(messages, &message{id: part.ID, data: data})
	}
	return messages, nil
}

// open returns a socket for each of the proxy's families. A reply may come from an address
// of the proxy's that it has not published.
func (c *Client) open(p proxy, replyC chan<- reply) (conns map[inet.Families]link.Conn, closeAll func(), err error) {
	var readers sync.WaitGroup
	opened := map[inet.Families]link.Conn{}
	closeAll = func() {
		for _, conn := range opened {
			conn.Close()
		}
		readers.Wait()
	}
	receive := func(d inet.Datagram) {
		defer guard.Recover("sleep proxy's reply")
		if r, err := sleep.ParseReply(d.Data); err == nil && d.Link == c.Link.Index && d.Source.Port() == p.port {
			select {
			case replyC <- reply{r, d.Source.Addr()}:
			default: // as if it were lost
			}
		}
	}
	for _, addr := range p.addrs {
		if opened[inet.FamilyOf(addr)] != nil {
			continue
		}
		conn, err := c.Querier.System().Unicast(addr, 0)
		if err != nil {
			closeAll()
			return nil, nil, err
		}
		opened[inet.FamilyOf(addr)] = conn
		readers.Go(func() { conn.Serve(receive) })
	}
	return opened, closeAll, nil
}
