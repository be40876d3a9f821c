package transport

import (
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"

	"dotlocal/internal/dns/wire"
)

// maxQuoted bounds a server's own text in a reason.
const maxQuoted = 80

var errNoAnswer = errors.New("the body of the reply is not a DNS answer to the query")

// notDNSError says that whatever is at the URL takes no DNS queries from us.
type notDNSError struct{ error }

// streamError has the fields of net/http's error for a reset stream, which is not
// exported, but converts itself to any such type.
type streamError struct {
	StreamID uint32
	Code     uint32
	Cause    error
}

func (e streamError) Error() string { return fmt.Sprintf("HTTP/2 error code %d", e.Code) }

// readReply returns the DNS message in r, with the TTLs that remain.
func readReply(r *http.Response) ([]byte, error) {
	if r.StatusCode/100 != 2 { // RFC 8484 section 4.2.1
		return nil, statusError(r)
	}
	kind, _, _ := strings.Cut(r.Header.Get("Content-Type"), ";")
	kind = strings.ToLower(strings.TrimSpace(kind))
	switch kind {
	case mediaType:
	case "text/html", "application/xhtml+xml":
		return nil, notDNSError{fmt.Errorf("the reply is a web page (%s), not a DNS message: a captive portal, or a wrong path", kind)}
	default:
		return nil, notDNSError{fmt.Errorf("HTTP %d with content type %s, not %s", r.StatusCode, quote(kind), mediaType)}
	}
	msg, err := io.ReadAll(io.LimitReader(r.Body, wire.MaxMessage+1))
	switch {
	case err != nil:
		return nil, err
	case len(msg) > wire.MaxMessage:
		return nil, QueryError{fmt.Errorf("the body of the reply is too large: over %d bytes", wire.MaxMessage)}
	case len(msg) < wire.HeaderLen:
		return nil, QueryError{fmt.Errorf("the body of the reply is too short for a DNS message: %d bytes", len(msg))}
	}
	if age := parseAge(r.Header.Get("Age")); age > 0 {
		ageRecords(msg, age)
	}
	return msg, nil
}

func statusError(r *http.Response) error {
	status := strings.TrimSpace(fmt.Sprintf("HTTP %d %s", r.StatusCode, http.StatusText(r.StatusCode)))
	switch code := r.StatusCode; {
	case code/100 == 3:
		return notDNSError{fmt.Errorf("%s, a redirect to %s, which is not followed: a captive portal, or an old URL", status, quote(r.Header.Get("Location")))}
	case code == http.StatusNetworkAuthenticationRequired: // RFC 6585 section 6
		return notDNSError{errors.New(status + ": a captive portal wants a login")}
	case code == http.StatusNotFound, code == http.StatusMethodNotAllowed, code == http.StatusUnsupportedMediaType:
		return notDNSError{errors.New(status + ": no DNS service at this path")}
	case code == http.StatusUnauthorized, code == http.StatusMisdirectedRequest:
		return notDNSError{errors.New(status)}
	}
	// dnsdist, for one, gives 403 for a name that a rule drops, and 502 for one that times out.
	return QueryError{errors.New(status)}
}

func quote(text string) string {
	if len(text) > maxQuoted {
		text = text[:maxQuoted] + "..."
	}
	return strconv.QuoteToASCII(text)
}

// parseAge follows RFC 9111 sections 1.2.2 and 5.1: the first of a list counts, too
// much is the most, and nonsense is nothing.
func parseAge(text string) uint32 {
	first, _, _ := strings.Cut(text, ",")
	age, _ := strconv.ParseUint(strings.TrimSpace(first), 10, 32)
	return uint32(age)
}

// ageRecords takes the seconds that msg spent in HTTP caches off its TTLs (RFC 8484
// section 5.1), as far as it can be read.
func ageRecords(msg []byte, age uint32) {
	const typeAndClass, fixedLen = 4, 10
	count := func(section int) int { return int(be.Uint16(msg[4+2*section:])) }
	questions, answers := count(0), count(1)
	at := wire.HeaderLen
	for i := range questions + answers + count(2) + count(3) {
		_, fixed, err := wire.ParseNameAt(msg, at)
		if err == nil && i < questions {
			at = fixed + typeAndClass
			continue
		}
		if err != nil || fixed+fixedLen > len(msg) {
			return
		}
		dataLen := int(be.Uint16(msg[fixed+fixedLen-2:]))
		at = fixed + fixedLen + dataLen
		kind, ttl := wire.Type(be.Uint16(msg[fixed:])), be.Uint32(msg[fixed+typeAndClass:])
		if kind == wire.TypeOPT || ttl > math.MaxInt32 { // flags, and what counts as 0
			continue
		}
		if kind == wire.TypeSOA && i >= questions+answers && dataLen >= 4 && at <= len(msg) {
			ttl = min(ttl, be.Uint32(msg[at-4:])) // a denial lasts no longer than the minimum
		}
		be.PutUint32(msg[fixed+typeAndClass:], ttl-min(ttl, age))
	}
}
