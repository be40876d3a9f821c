package service

import (
	"context"

	"dotlocal/internal/api"
	"dotlocal/internal/base/lists"
	"dotlocal/internal/link"
	"dotlocal/internal/link/publish"
	"dotlocal/internal/link/responder"
)

// Publish implements [api.Publisher].
func (s *Service) Publish(ctx context.Context, args api.PublishArgs, send func(api.PublishedName) error) error {
	return s.parts.Publisher.Publish(ctx, api.Caller(ctx), args.Service(), func(n responder.Name) error { return send(publishedName(n)) })
}

func publishedName(n responder.Name) api.PublishedName {
	return api.PublishedName{
		Kind: nameKind(n.Kind), Name: n.Name, Wanted: n.Wanted, State: nameState(n.State), Renames: n.Renames,
		Port: n.Port, Origin: n.Origin, Protocol: n.Protocol, Yielded: n.Yielded,
	}
}

func nameKind(kind responder.Kind) api.NameKind {
	switch kind {
	case responder.KindHost:
		return api.KindHost
	case responder.KindAlias:
		return api.KindAlias
	case responder.KindStatic:
		return api.KindStatic
	case responder.KindService:
		return api.KindService
	}
	return api.NameKind(kind)
}

func nameState(state link.State) api.NameState {
	switch state {
	case link.StateNoLink:
		return api.StateNoLink
	case link.StateProbing:
		return api.StateProbing
	case link.StateEstablished:
		return api.StateEstablished
	case link.StateTaken:
		return api.StateTaken
	case link.StateYielded:
		return api.StateYielded
	}
	return api.NameState(state)
}

func responderStatus(status publish.Status) api.ResponderStatus {
	r := api.ResponderStatus{Hosts: []api.PublishedName{}, Services: []api.PublishedName{}, BadFiles: api.List(status.BadFiles), Other: status.Other}
	for _, n := range lists.Map(status.Names, publishedName) {
		switch n.Kind {
		case api.KindHost:
			r.Host = n
		case api.KindService:
			r.Services = append(r.Services, n)
		default:
			r.Hosts = append(r.Hosts, n)
		}
	}
	return r
}
