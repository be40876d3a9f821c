package push

import (
	"cmp"
	"slices"
	"time"

	"dotlocal/internal/dns/dso"
	"dotlocal/internal/dns/wire"
)

// receive handles a message from the server. An error ends the session.
func (c *Client) receive(msg []byte) error {
	c.lastMessage = time.Now()
	m, err := dso.Parse(msg)
	switch {
	case err != nil && m.ID != 0 && !m.Response:
		c.send(m.Reply(wire.FormErr)) // RFC 8490 section 5.4
		return nil
	case err != nil:
		return err
	case m.Response:
		return c.receiveResponse(m)
	}
	switch kind := m.TLVs[0].Type; {
	case m.ID != 0 && !isKnown(kind):
		c.send(m.Reply(dso.TypeNotImplemented))
		return nil
	case m.ID != 0:
	case kind == dso.Keepalive:
		return c.setTimeouts(m.TLVs[0])
	case kind == dso.RetryDelay:
		return refusal(m)
	case kind == dso.Push:
		changes, err := parseChanges(throughPrimary(msg, m))
		for _, change := range changes {
			err = cmp.Or(err, c.apply(change))
		}
		return err
	}
	return errProtocol
}

func isKnown(t dso.Type) bool {
	return t == dso.Keepalive || t == dso.RetryDelay || dso.Subscribe <= t && t <= dso.Reconfirm
}

func (c *Client) receiveResponse(m dso.Message) error {
	r, awaited := c.awaited[m.ID]
	delete(c.awaited, m.ID)
	switch t := c.byID[m.ID]; {
	case r.kind == dso.Keepalive && m.Rcode != wire.NoError:
		return refusal(m)
	case r.kind == dso.Keepalive:
		// It has exactly one, in first place (RFC 8490 section 7.1).
		if len(m.TLVs) == 0 || slices.ContainsFunc(m.TLVs[1:], func(tlv dso.TLV) bool { return tlv.Type == dso.Keepalive }) {
			return errProtocol
		}
		return c.setTimeouts(m.TLVs[0])
	case t != nil && m.Rcode != wire.NoError: // also later on (RFC 8490 section 5.6)
		c.forget(t)
		told := refusal(m)
		// NOTAUTH concerns one zone; the rest, the server (RFC 8765 section 6.2.2).
		if m.Rcode != wire.NotAuth {
			c.refusedWith, c.refusedUntil = m.Rcode, time.Now().Add(told.Delay)
		}
		for _, s := range t.subscribers {
			s.refuse(told)
		}
	case !awaited:
		return errProtocol
	}
	return nil
}

func (c *Client) setTimeouts(keepalive dso.TLV) (err error) {
	c.timeouts, err = keepalive.Timeouts()
	if err == nil && c.timeouts.Interval < dso.MinInterval {
		return errProtocol // RFC 8490 section 6.5.2
	}
	return err
}

// apply ignores a change that no subscription covers (RFC 8765 section 6.3.1).
func (c *Client) apply(change wire.Record) error {
	name := change.Name.Fold()
	switch {
	case change.TTL == removeAll && (change.Class == wire.ClassANY || change.Class == wire.ClassIN):
		for q, t := range c.topics {
			if q.Name != name {
				continue
			}
			for _, r := range t.records {
				if change.Class == wire.ClassANY || change.Type == wire.TypeANY || change.Type == r.Type {
					c.update(t, r, true)
				}
			}
		}
	case change.Class != wire.ClassIN || change.TTL > maxAddTTL && change.TTL != removeOne:
	case change.Type == wire.TypeCNAME: // it answers for every type
		for q, t := range c.topics {
			if q.Name == name {
				c.update(t, change, change.TTL == removeOne)
			}
		}
	default:
		for _, typ := range []wire.Type{change.Type, wire.TypeANY} {
			if t := c.topics[wire.NewQuestion(name, typ)]; t != nil {
				c.update(t, change, change.TTL == removeOne)
			}
		}
	}
	if c.heldBytes > maxHeldBytes {
		return errTooManyRecords
	}
	return nil
}

func (c *Client) update(t *topic, r wire.Record, removed bool) {
	key := keyOf(r)
	switch old, held := t.records[key]; {
	case held != removed:
		return
	case removed:
		r = old
		delete(t.records, key)
		c.heldBytes -= r.Len() + heldOverhead
	default:
		t.records[key] = r
		c.heldBytes += r.Len() + heldOverhead
	}
	for _, s := range t.subscribers {
		s.notify(r, removed)
	}
}
