package bus

import (
	"errors"
	"log/slog"

	"dotlocal/internal/api/quota"
)

// What a client does not read stays in the bus, on our account, and at 127 MB the bus
// stops taking our messages for anyone. So a ping follows each stretch of messages,
// and its reply shows that the client has come that far.
const (
	pingEvery = 64 << 10
	// maxUnread is several times what browsing and resolving 2,000 services sends.
	maxUnread = 16 << 20
)

var unreadLimits = quota.Limits{
	PerUser:  quota.Cost{Bytes: 40 << 20},
	Total:    quota.Cost{Bytes: 96 << 20},
	Reserved: quota.Cost{Bytes: 16 << 20},
	Modest:   quota.Cost{Bytes: 2 << 20},
}

var errNotReading = errors.New("the client has stopped reading")

// reading is how far a client is behind.
type reading struct {
	// identified is set once the client's user, whose quota applies, is known.
	identified bool
	// unread is the bytes not known to be read, of which pinged went before the ping.
	unread, pinged int
	// ping is the serial of the ping that is under way, or 0.
	ping uint32
}

// charge counts bytes that are about to be sent. It ends a client that is too far
// behind, and takes no calls from it until it has caught up.
func (c *Client) charge(bytes int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.left {
		return false
	}
	r := &c.reading
	fits := r.unread+bytes <= maxUnread && c.conn.unread.Account(c.UID).Take(quota.Cost{Bytes: bytes})
	if fits {
		r.unread += bytes
	} else {
		slog.Warn("dropping a bus client that does not read", "name", c.conn.opts.Name, "client", c.Name, "uid", c.UID)
		c.conn.refused.Add(1)
		c.endLocked()
	}
	if r.ping == 0 && (!fits || r.unread >= pingEvery) {
		c.pingLocked()
	}
	return fits
}

func (c *Client) pingLocked() {
	c.reading.pinged = c.reading.unread
	c.reading.ping, _ = c.conn.start(newCall(c.Name, "/", peerInterface+".Ping"), c.pingReplied)
}

// pingReplied takes any reply from the client as proof. Where the bus's policy
// forbids the ping nothing can be known, and the client is trusted.
func (c *Client) pingReplied(m *message) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := &c.reading
	if r.ping != m.replySerial {
		return
	}
	r.ping = 0
	switch {
	case m.sender != c.Name && m.errorName != AccessDenied:
		// A bus may time the ping out. Other failures are tried again by the next send.
		if m.errorName == "org.freedesktop.DBus.Error.NoReply" {
			c.pingLocked()
		}
	case c.ended:
		c.forgetUnreadLocked()
		c.conn.remove(c.Name)
	default:
		c.conn.unread.Account(c.UID).Return(quota.Cost{Bytes: r.pinged})
		r.unread -= r.pinged
		if r.unread >= pingEvery {
			c.pingLocked()
		}
	}
}

func (c *Client) forgetUnreadLocked() {
	r := &c.reading
	if r.identified {
		c.conn.unread.Account(c.UID).Return(quota.Cost{Bytes: r.unread})
	}
	c.conn.forget(r.ping)
	r.unread, r.pinged, r.ping = 0, 0, 0
}
