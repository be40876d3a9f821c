package policy

import "dotlocal/internal/dns/wire"

// fewDomains are compared with a name sooner than its suffixes are hashed.
const fewDomains = 8

// Index makes a decision cost the same however many Domains there are. Call it
// once they are complete, and again if they change.
func (c *Config) Index() {
	c.index = nil
	if len(c.Domains) <= fewDomains {
		return
	}
	c.index = make(map[string]int, len(c.Domains))
	for i := len(c.Domains) - 1; i >= 0; i-- {
		c.index[c.Domains[i].Name.Fold().Wire()] = i
	}
}

// longestDomain returns the first of the longest domains that name is under, or nil.
func (c *Config) longestDomain(name Name) (longest *Domain) {
	if c.index != nil {
		return c.indexedDomain(name)
	}
	for i := range c.Domains {
		if d := &c.Domains[i]; (longest == nil || d.Name.Len() > longest.Name.Len()) && name.Under(d.Name) {
			longest = d
		}
	}
	return longest
}

func (c *Config) indexedDomain(name Name) *Domain {
	var buf [wire.MaxName]byte // Fold would allocate
	labels := buf[:copy(buf[:], name.Wire())]
	for i, b := range labels {
		if 'A' <= b && b <= 'Z' { // no length byte is that large
			labels[i] += 'a' - 'A'
		}
	}
	for {
		if i, ok := c.index[string(labels)]; ok {
			return &c.Domains[i]
		}
		if len(labels) == 0 {
			return nil
		}
		labels = labels[1+labels[0]:]
	}
}

func (c *Config) networkOf(name Name) *Domain {
	if len(c.Networks) == 0 {
		return nil
	}
	if addr, ok := name.ReverseAddr(); ok {
		for i := range c.Networks {
			if c.Networks[i].Prefix.Contains(addr) {
				return &c.Networks[i].Domain
			}
		}
	}
	return nil
}
