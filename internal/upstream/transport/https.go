package transport

import (
	"bytes"
	"context"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"slices"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/lookup"
)

const (
	mediaType = "application/dns-message"
	// maxHeaders and maxBuffered bound what a server can make us hold for a query.
	maxHeaders  = 32 << 10
	maxBuffered = 128 << 10
	// maxFrame is the least that HTTP/2 allows.
	maxFrame = 16 << 10
	// refusedStream is the code of a request that was not looked at (RFC 9113 section
	// 8.7), as when it was sent before the server's limit on streams was known.
	refusedStream = 7
	maxRefusals   = 3
	// protocolError may be the code of such a request too (RFC 9113 section 5.1.2).
	// net/http sends no more on that connection, so the query is lost with it.
	protocolError = 1
)

// QueryError is a server's failure of one query, which need not befall the next.
type QueryError struct{ error }

// NewHTTPS returns the transport of RFC 8484, verified as by NewTLS. It speaks
// HTTP/2 or, to a server without that, HTTP/1.1 with one query at a time. locator
// is needed only for a server that is given by name.
func NewHTTPS(env *Env, to Destination, server lookup.Server, roots *x509.CertPool, locator Locator) Transport {
	s := &stream{env: env, to: to, tls: tlsConfig(to, server.TLSName), url: server.URL()}
	s.tls.RootCAs, s.tls.NextProtos = roots, []string{"h2", "http/1.1"}
	if server.ByName() {
		s.finder = &finder{Locator: locator}
	}
	return s
}

// httpSession is the HTTP side of a conn. http.ClientConn is that one connection and
// no more: it has no pool, proxy, redirects, cookies or resolver.
type httpSession struct {
	// ready is closed once client is set.
	ready  chan struct{}
	client *http.ClientConn
	// requests counts those under way. lost are the queries whose requests ended with
	// the connection, by cause.
	requests int
	lost     []*Query
	cause    error
}

// serveHTTP lends the connection to requests until ctx ends.
func (c *conn) serveHTTP(ctx context.Context, secured net.Conn) error {
	settings := &http.Transport{
		DialTLSContext:         func(context.Context, string, string) (net.Conn, error) { return secured, nil },
		ForceAttemptHTTP2:      true,
		DisableCompression:     true,
		MaxResponseHeaderBytes: maxHeaders,
		HTTP2:                  &http.HTTP2Config{MaxReadFrameSize: maxFrame, MaxReceiveBufferPerStream: maxBuffered},
	}
	client, err := settings.NewClientConn(ctx, "https", net.JoinHostPort(c.stream.url.Hostname(), c.stream.url.Port()))
	if err != nil {
		return err
	}
	defer func() { _ = client.Close() }()
	lock := c.stream.env.Lock
	client.SetStateHook(func(client *http.ClientConn) {
		if client.Err() != nil {
			lock.Lock()
			defer lock.Unlock()
			c.retire()
		}
	})
	lock.Lock()
	c.established, c.http.client = true, client
	lock.Unlock()
	close(c.http.ready)
	<-ctx.Done()
	return ctx.Err()
}

// post starts q's request, which waits for the connection.
func (c *conn) post(q *Query) {
	msg := slices.Clone(q.sent.msg)
	be.PutUint16(msg, 0) // RFC 8484 section 4.1
	ctx, cancel := context.WithCancel(context.Background())
	q.sent.cancel = cancel
	c.http.requests++
	env := c.stream.env
	env.Workers.Go(func() {
		var reply []byte
		err := errBroken
		guard.Run("upstream request", func() { reply, err = c.roundTrip(ctx, msg) })
		env.Lock.Lock()
		defer env.Lock.Unlock()
		c.http.requests--
		if ctx.Err() == nil {
			c.onResponse(q, reply, err)
		}
		c.disposeOfLost()
	})
}

func (c *conn) roundTrip(ctx context.Context, msg []byte) ([]byte, error) {
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-c.http.ready:
	}
	for refusals := 0; ; refusals++ {
		reply, err := c.request(ctx, msg)
		reset, isReset := errors.AsType[streamError](err)
		if !isReset || reset.Code == protocolError {
			return reply, err
		}
		if reset.Code != refusedStream || refusals == maxRefusals {
			return nil, QueryError{errors.New("the server reset the request: " + reset.Error())}
		}
	}
}

func (c *conn) request(ctx context.Context, msg []byte) ([]byte, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, c.stream.url.String(), bytes.NewReader(msg))
	if err != nil {
		return nil, err
	}
	// An empty User-Agent is not sent (RFC 8484 section 8.2).
	request.Header = http.Header{"Content-Type": {mediaType}, "Accept": {mediaType}, "User-Agent": {""}}
	response, err := c.http.client.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer func() { _ = response.Body.Close() }()
	return readReply(response)
}

func (c *conn) onResponse(q *Query, reply []byte, err error) {
	now, finder := c.stream.env.Now(), c.stream.finder
	if err == nil {
		be.PutUint16(reply, q.ID) // the request ties it to its query
		c.reinstate()
		q.Receiver.OnMessage(reply, now)
		if q.sent.conn != c {
			c.servedAt = now
			finder.noteSuccess()
			return
		}
		err = QueryError{errNoAnswer} // and no other reply can follow
	}
	_, ofQuery := errors.AsType[QueryError](err)
	_, ofServer := errors.AsType[notDNSError](err)
	if !ofQuery {
		c.retire()
	}
	if ofServer || c.servedAt == 0 {
		finder.noteFailure()
	}
	if ofQuery || ofServer {
		q.Receiver.OnError(err, now)
		return
	}
	c.http.lost, c.http.cause = append(c.http.lost, q), err
}

// disposeOfLost waits until it is known whether the connection serves any query.
// After GOAWAY the later requests fail before the earlier ones are answered.
func (c *conn) disposeOfLost() {
	if h := c.http; len(h.lost) > 0 && (c.servedAt != 0 || h.requests == 0) {
		lost := h.lost
		h.lost = nil
		c.dispose(lost, h.cause)
	}
}
