package dnssec

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/dns/anchors"
	"dotlocal/internal/dns/wire"
)

// scenario is a replay file of Unbound's testbound.
type scenario struct {
	// options has the values of each key of its configuration.
	options map[string][]string
	servers []*server
	steps   []step
}

// server is a RANGE: what some addresses reply from one step to another.
type server struct {
	first, last int
	addresses   []netip.Addr
	entries     []*entry
}

type step struct {
	number int
	words  []string
	entry  *entry
}

type entry struct {
	wire.Message
	match    []string
	dnssecOK bool
}

func parseScenario(text string) (*scenario, error) {
	s := &scenario{options: map[string][]string{}}
	config, body, _ := strings.Cut(text, "CONFIG_END")
	for line := range strings.Lines(config) {
		if key, value, ok := strings.Cut(strings.TrimSpace(line), ":"); ok {
			value, _, _ = strings.Cut(value, "#")
			s.options[key] = append(s.options[key], strings.Trim(value, " \t\"'"))
		}
	}
	var (
		in      *server
		e       *entry
		section string
	)
	for line := range strings.Lines(body) {
		uncommented, _, _ := strings.Cut(line, ";")
		words := strings.Fields(uncommented)
		var err error
		switch {
		case len(words) == 0 || words[0][0] == '#':
		case strings.HasPrefix(words[0], "ENTRY_BEGIN"):
			e = &entry{}
			if in != nil {
				in.entries = append(in.entries, e)
			} else if len(s.steps) > 0 {
				s.steps[len(s.steps)-1].entry = e
			}
		case words[0] == "ENTRY_END":
			e = nil
		case strings.HasPrefix(words[0], "HEX_"):
			section = "HEX"
		case e != nil && words[0] == "SECTION":
			section = words[1]
		case e != nil:
			err = e.read(section, words, line)
		case words[0] == "RANGE_BEGIN":
			in = &server{}
			s.servers = append(s.servers, in)
			_, err = fmt.Sscan(uncommented, new(string), &in.first, &in.last)
		case words[0] == "RANGE_END":
			in = nil
		case words[0] == "ADDRESS":
			var addr netip.Addr
			addr, err = netip.ParseAddr(words[1])
			in.addresses = append(in.addresses, addr)
		case words[0] == "STEP":
			var number int
			number, err = strconv.Atoi(words[1])
			s.steps = append(s.steps, step{number: number, words: words[2:]})
		}
		if err != nil {
			return nil, fmt.Errorf("%q: %w", line, err)
		}
	}
	return s, nil
}

func (e *entry) read(section string, words []string, line string) error {
	switch {
	case words[0] == "MATCH":
		e.match = append(e.match, words[1:]...)
	case words[0] == "REPLY":
		for _, word := range words[1:] {
			e.Flags |= map[string]wire.Flags{"AA": wire.AA, "AD": wire.AD, "CD": wire.CD, "RD": wire.RD}[word]
			e.Rcode |= wire.Rcode(dns.StringToRcode[word])
			e.dnssecOK = e.dnssecOK || word == "DO"
		}
	case words[0] == "ADJUST" || section == "HEX":
	case section == "QUESTION":
		name, err := wire.ParseName(words[0])
		t, _ := wire.ParseType(words[len(words)-1])
		e.Questions = append(e.Questions, wire.NewQuestion(name, t))
		return err
	default:
		r, err := parseRecord(line)
		records := map[string]*[]wire.Record{"ANSWER": &e.Answers, "AUTHORITY": &e.Authority, "ADDITIONAL": &e.Additional}[section]
		*records = append(*records, r)
		return err
	}
	return nil
}

var genericData = regexp.MustCompile(`\s(\S+)\s+\\#`)

// parseRecord is as forgiving as Unbound: parentheses need not close, and types come in any order.
func parseRecord(line string) (wire.Record, error) {
	line = strings.TrimSpace(line)
	if !strings.Contains(line, `"`) {
		line, _, _ = strings.Cut(line, ";")
		line = strings.NewReplacer("(", " ", ")", " ").Replace(line)
	}
	var kind wire.Type
	if m := genericData.FindStringSubmatch(line); m != nil { // it may be malformed on purpose
		kind, _ = wire.ParseType(m[1])
		line = genericData.ReplaceAllString(line, ` TYPE65280 \#`)
	}
	rr, err := dns.NewRR(line)
	if err != nil {
		return wire.Record{}, err
	}
	sortTypes(rr)
	r, err := recordOf(rr)
	if kind != 0 {
		r.Type = kind
	}
	return r, err
}

func sortTypes(rr dns.RR) {
	switch rr := rr.(type) {
	case *dns.NSEC:
		slices.Sort(rr.TypeBitMap)
	case *dns.NSEC3:
		slices.Sort(rr.TypeBitMap)
	}
}

func recordOf(rr dns.RR) (wire.Record, error) {
	packed := make([]byte, dns.Len(rr)+wire.MaxName)
	end, err := dns.PackRR(rr, packed, 0, nil, false)
	if err != nil {
		return wire.Record{}, err
	}
	r, _, err := wire.ParseRecordAt(packed[:end], 0)
	return r, err
}

func (s *scenario) anchors() (set anchors.Set, err error) {
	for _, line := range s.options["trust-anchor"] {
		r, err := parseRecord(line)
		if err != nil {
			return set, err
		}
		set.Add(r)
	}
	return set, nil
}

// start returns the time at which the scenario begins, and whether it has none.
func (s *scenario) start() (now time.Time, timeless bool) {
	for _, value := range s.options["val-override-date"] {
		if t, err := time.Parse("20060102150405", value); err == nil {
			return t, false
		}
		if seconds, _ := strconv.ParseInt(value, 10, 64); seconds > 0 {
			return time.Unix(seconds, 0), false
		}
	}
	// Before any signature ends, if their beginnings are ignored.
	return time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC), true
}

func (s *scenario) exempt(name wire.Name) bool {
	return slices.ContainsFunc(s.options["domain-insecure"], func(domain string) bool { return name.Under(wire.MustName(domain)) })
}
