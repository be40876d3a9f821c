package service

import (
	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/proxy"
)

func proxyStatus(s proxy.Status) api.ProxyStatus {
	return api.ProxyStatus{
		Links: lists.Map(s.Links, func(l proxy.LinkStatus) api.ProxyLinkStatus {
			return api.ProxyLinkStatus{Interface: l.Interface, Up: l.Up, Zones: l.Zones, Listen: l.Listen, PushListen: l.PushListen, LLQ: l.LLQ, KeyTags: l.KeyTags}
		}),
		Queries: s.Queries, Replies: s.Replies, Waiting: s.Waiting,
		Push:    api.PushStatus{Sessions: s.Push.Sessions, Subscriptions: s.Push.Subscriptions, Refused: s.Push.Refused, Dropped: s.Push.Dropped},
		LLQ:     api.LLQStatus(s.LLQ),
		Signing: api.SigningStatus(s.Signing),
	}
}
