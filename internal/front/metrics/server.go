// Package metrics serves the daemon's status in Prometheus's text format.
//
// It speaks just enough HTTP for a scraper. Linking the server of net/http would add
// to the resident memory of every daemon, whether or not the endpoint is on.
package metrics

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/textproto"
	"strings"
	"time"

	"dotlocal/internal/base/accept"
	"dotlocal/internal/base/guard"
)

const (
	maxConnections = 16
	maxRequest     = 16 << 10
	// exchangeTimeout covers a request and its response.
	exchangeTimeout = 5 * time.Second
	contentType     = "text/plain; version=0.0.4; charset=utf-8"
)

// Listen binds addr, which need not exist yet: the daemon starts before the network.
func Listen(ctx context.Context, addr netip.AddrPort) (net.Listener, error) {
	return accept.FreeBind{}.ListenTCP(ctx, addr)
}

// Serve answers GET /metrics with page until ln is closed or ctx ends. Then it
// awaits its connections, which ctx ends.
func Serve(ctx context.Context, ln net.Listener, page func() (string, error)) {
	accept.Serve(ctx, ln, make(accept.Limit, maxConnections), func(conn net.Conn) { serve(conn, page) })
}

func serve(conn net.Conn, page func() (string, error)) {
	defer guard.Recover("metrics request")
	_ = conn.SetDeadline(time.Now().Add(exchangeTimeout))
	_, _ = io.WriteString(conn, respond(conn, page))
}

// respond reads one request and returns the whole response (RFC 9112).
func respond(r io.Reader, page func() (string, error)) string {
	request := textproto.NewReader(bufio.NewReader(io.LimitReader(r, maxRequest)))
	line, err := request.ReadLine()
	for header := line; err == nil && header != ""; {
		header, err = request.ReadLine()
	}
	words := strings.Split(line, " ")
	if err != nil || len(words) != 3 || !strings.HasPrefix(words[2], "HTTP/1.") {
		return response("400 Bad Request", "This is not an HTTP/1 request.\n")
	}
	method := words[0]
	var full string
	switch path, _, _ := strings.Cut(words[1], "?"); {
	case method != "GET" && method != "HEAD":
		full = response("405 Method Not Allowed", "Use GET.\n")
	case path != "/metrics":
		full = response("404 Not Found", "See /metrics.\n")
	default:
		if body, err := page(); err == nil {
			full = response("200 OK", body)
		} else {
			full = response("503 Service Unavailable", err.Error()+"\n")
		}
	}
	if method == "HEAD" {
		return full[:strings.Index(full, "\r\n\r\n")+4]
	}
	return full
}

func response(status, body string) string {
	return fmt.Sprintf("HTTP/1.1 %s\r\nContent-Type: %s\r\nContent-Length: %d\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n%s",
		status, contentType, len(body), body)
}
