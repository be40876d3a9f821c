package anchors

import (
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/wire"
)

// Parse reads DS and DNSKEY records in zone-file form. Messages name origin.
// Other records are passed over, so that the output of dig will do.
func Parse(origin, text string) (Set, error) {
	a := Set{Origin: origin}
	text, err := tidy(origin, text)
	if err != nil {
		return Set{}, err
	}
	parser := dns.NewZoneParser(strings.NewReader(text), ".", origin)
	parser.SetDefaultTTL(0)
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		h := rr.Header()
		if h.Rrtype != dns.TypeDS && h.Rrtype != dns.TypeDNSKEY {
			continue
		}
		r, err := anchorOf(rr)
		if err != nil {
			return Set{}, fmt.Errorf("%s: the %v record of %s: %w", origin, wire.Type(h.Rrtype), wire.Printable(h.Name), err)
		}
		if why := distrust(&r, parser.Comment()); why != "" {
			a.Warnings = append(a.Warnings, fmt.Sprintf("%s: a %v record of %v is not used: %s", origin, r.Type, r.Name, why))
		} else {
			a.Add(r)
		}
	}
	switch {
	case parser.Err() != nil:
		return Set{}, errors.New(wire.Printable(strings.Replace(parser.Err().Error(), " dns: ", " ", 1)))
	case len(a.records) == 0 && len(a.Warnings) > 0:
		return Set{}, errors.New(a.Warnings[0] + ", and there is no other")
	case len(a.records) == 0:
		return Set{}, errors.New(origin + " has no DS or DNSKEY record")
	}
	return a, nil
}

// tidy undoes what pasting does, and keeps the lines' numbers.
func tidy(origin, text string) (string, error) {
	var b strings.Builder
	for i, line := range strings.Split(strings.ReplaceAll(text, "\u00a0", " "), "\n") {
		line = strings.TrimPrefix(line, "\ufeff") // of files that were joined
		trimmed := strings.TrimSpace(line)
		first, _, _ := strings.Cut(strings.ReplaceAll(trimmed, "\t", " "), " ")
		first = strings.ToLower(first)
		switch {
		case strings.HasPrefix(first, "#"):
			line = ""
		case first == "trust-anchors" || first == "trusted-keys" || first == "managed-keys" || first == "<?xml":
			return "", fmt.Errorf("%s:%d: this is not zone-file form; write lines such as \"example.org. IN DS 12345 13 2 DIGEST\"", origin, i+1)
		case first == "$generate":
			return "", fmt.Errorf("%s:%d: $GENERATE is not allowed", origin, i+1)
		case !strings.HasPrefix(first, ";") && strings.Contains(first, "."), strings.HasPrefix(first, "$"):
			line = trimmed // indented, it would take the owner of the line before
		}
		b.WriteString(line + "\n")
	}
	return b.String(), nil
}

// anchorOf checks what the zone parser does not.
func anchorOf(rr dns.RR) (wire.Record, error) {
	switch h := rr.Header(); {
	case h.Name == "":
		return wire.Record{}, errors.New("the line must begin with a name")
	case strings.ContainsFunc(h.Name, func(c rune) bool { return c < ' ' || c > '~' }):
		return wire.Record{}, errors.New("its name must be printable ASCII; write an international name in its xn-- form")
	case h.Class != dns.ClassINET:
		return wire.Record{}, errors.New("its class must be IN")
	}
	packed := make([]byte, dns.Len(rr)+wire.MaxName)
	end, err := dns.PackRR(rr, packed, 0, nil, false)
	if err != nil {
		return wire.Record{}, fmt.Errorf("its key or digest is damaged: %w", err)
	}
	r, _, err := wire.ParseRecordAt(packed[:end], 0)
	if err != nil || len(r.Data) <= DataHead {
		return wire.Record{}, errors.New("it has no key or digest")
	}
	if want, got := DigestSize(r.Data[3]), len(r.Data)-DataHead; r.Type == wire.TypeDS && want != 0 && got != want {
		return wire.Record{}, fmt.Errorf("its digest has %d hex digits, not %d", 2*got, 2*want)
	}
	return r, nil
}

// distrust says why an anchor is passed over, or "". Unbound keeps the state of
// RFC 5011 section 4 in a comment.
func distrust(r *wire.Record, comment string) string {
	_, state, tracked := strings.Cut(comment, "state=")
	switch {
	case !Supported(Algorithm(r)):
		return "its algorithm is not supported"
	case r.Type == wire.TypeDS && DigestSize(r.Data[3]) == 0:
		return "its digest type is not supported"
	case r.Type == wire.TypeDNSKEY && r.Data[1]&dns.REVOKE != 0:
		return "it is revoked"
	case tracked && !strings.HasPrefix(state, "2") && !strings.HasPrefix(state, "3"): // valid, missing
		return "its state is not VALID"
	}
	return ""
}
