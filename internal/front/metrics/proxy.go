package metrics

import "dotlocal/internal/api"

// addProxy adds nothing while there is no Discovery Proxy.
func (p *page) addProxy(status *api.StatusReply) {
	s, on := api.ProxySection.Get(status)
	if !on {
		return
	}
	p.add("proxy_replies_total", "The Discovery Proxy's replies to ordinary queries.", by("rcode", s.Replies))
	p.add("proxy_waiting", "Queries that wait for the link.", one(s.Waiting))
	p.add("proxy_push_sessions", "DNS Push sessions.", one(s.Push.Sessions))
	p.add("proxy_push_subscriptions", "DNS Push subscriptions.", one(s.Push.Subscriptions))
	p.add("proxy_push_refused_total", "Sessions and subscriptions that met a bound.", one(s.Push.Refused))
	p.add("proxy_push_dropped_total", "Sessions aborted for the client's fault.", one(s.Push.Dropped))
	p.add("proxy_llq_queries", "Long-Lived Queries that are established.", one(s.LLQ.Queries))
	p.add("proxy_llq_events_total", "Events sent, without their retransmissions.", one(s.LLQ.Events))
	p.add("proxy_llq_refused_total", "Long-Lived Queries that met a bound.", one(s.LLQ.Refused))
	p.add("proxy_llq_dropped_total", "Long-Lived Queries ended for want of an acknowledgement.", one(s.LLQ.Dropped))
	p.add("proxy_signatures_total", "Signatures made, reused, or refused at the bound on their rate.",
		by("outcome", map[string]uint64{"made": s.Signing.Made, "reused": s.Signing.Reused, "refused": s.Signing.Refused}))
}
