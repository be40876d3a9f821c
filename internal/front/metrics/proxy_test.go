package metrics

import (
	"encoding/json"
	"strings"
	"testing"

	"dotlocal/internal/api"
	"dotlocal/internal/dnstest"
)

func TestProxyHasMetricsOnlyWhileOn(t *testing.T) {
	t.Parallel()
	status := &api.StatusReply{Features: map[string]json.RawMessage{}}
	if page := Page(status); strings.Contains(page, "dotlocal_proxy_") {
		t.Errorf("with no proxy:\n%s", page)
	}
	api.ProxySection.Set(status, api.ProxyStatus{
		Replies: map[string]uint64{"REFUSED": 9}, Push: api.PushStatus{Sessions: 1, Dropped: 2},
		LLQ: api.LLQStatus{Queries: 3, Events: 4, Refused: 5, Dropped: 6}, Signing: api.SigningStatus{Reused: 7},
	})
	dnstest.Contains(t, Page(status), `proxy_replies_total{rcode="REFUSED"} 9`, "proxy_push_sessions 1", "proxy_push_dropped_total 2",
		"proxy_llq_queries 3", "proxy_llq_events_total 4", "proxy_llq_refused_total 5", "proxy_llq_dropped_total 6", `proxy_signatures_total{outcome="reused"} 7`)
}
