package resolvebus

import (
	"cmp"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/lookup"
)

// flags go with each lookup and with its reply.
type flags uint64

const (
	flagDNS flags = 1 << iota
	flagLLMNR4
	flagLLMNR6
	flagMDNS4
	flagMDNS6
	flagNoCNAME
	flagNoTXT
	flagNoAddress
	flagNoSearch
	flagAuthenticated
	flagNoValidate
	flagNoSynthesize
	flagNoCache
	flagNoZone
	flagNoTrustAnchor
	flagNoNetwork
	_ // resolved keeps these two to itself
	_
	flagConfidential
	flagSynthetic
	flagFromCache
	_ // from a zone, and from a trust anchor: no answer comes from either
	_
	flagFromNetwork
	flagNoStale
	flagRelaxSingleLabel
)

const (
	flagsLLMNR     = flagLLMNR4 | flagLLMNR6
	flagsMDNS      = flagMDNS4 | flagMDNS6
	flagsProtocols = flagDNS | flagsLLMNR | flagsMDNS
	// flagsCommon go with any lookup. The last three ask for what is so anyway.
	flagsCommon = flagsProtocols | flagNoCNAME | flagNoValidate | flagNoSynthesize | flagNoCache | flagNoNetwork | flagNoStale |
		flagNoZone | flagNoTrustAnchor | flagRelaxSingleLabel
)

func (f flags) has(oneOf flags) bool { return f&oneOf != 0 }

// protocols returns those that a request allows. None stands for all.
func (f flags) protocols() flags { return cmp.Or(f&flagsProtocols, flagsProtocols) }

func (f flags) limits(link int) lookup.Limits {
	allowed := f.protocols()
	return lookup.Limits{
		Link: link, NoDNS: !allowed.has(flagDNS), NoLLMNR: !allowed.has(flagsLLMNR), NoMDNS: !allowed.has(flagsMDNS),
		NoOwn: f.has(flagNoSynthesize), NoAliases: f.has(flagNoCNAME), NoSearch: f.has(flagNoSearch), NoValidation: f.has(flagNoValidate),
		NoCache: f.has(flagNoCache), NoStale: f.has(flagNoStale), NoNetwork: f.has(flagNoNetwork),
	}
}

// reply returns the flags of an answer to a request that had f. A link's cache does
// not keep the two families apart, so both are named where both were allowed.
func (f flags) reply(p lookup.Provenance) flags {
	allowed, origin := f.protocols(), flagFromNetwork
	if p.Cached {
		origin = flagFromCache
	}
	reply := when(p.Trusted, flagAuthenticated) | when(p.Private, flagConfidential)
	switch p.Source {
	case lookup.FromLocal:
		return reply | flagSynthetic | cmp.Or(allowed&flagDNS, allowed&flagsLLMNR, allowed)
	case lookup.FromLink:
		return reply | origin | allowed&flagsMDNS
	case lookup.FromLLMNR:
		return reply | origin | allowed&flagsLLMNR
	case lookup.FromUpstream:
	}
	return reply | origin | flagDNS
}

func scopeFlags(s api.Scopes) flags {
	return when(s.DNS, flagDNS) | when(s.LLMNR4, flagLLMNR4) | when(s.LLMNR6, flagLLMNR6) | when(s.MDNS4, flagMDNS4) | when(s.MDNS6, flagMDNS6)
}

func when(on bool, f flags) flags {
	if on {
		return f
	}
	return 0
}
