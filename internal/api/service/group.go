package service

import (
	"context"

	"dotlocal/internal/api"
	"dotlocal/internal/dns/dnssd"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/responder"
)

var (
	_ api.GroupPublisher = (*Service)(nil)
	_ api.HostNamer      = (*Service)(nil)
	_ api.LocalRecords   = (*Service)(nil)
)

// NewGroup implements [api.GroupPublisher].
func (s *Service) NewGroup(ctx context.Context, owner string, changed func(dnssd.GroupState)) (api.Group, error) {
	group, err := s.parts.Publisher.NewGroup(api.Caller(ctx), owner, changed)
	if err != nil {
		return nil, err
	}
	return group, nil
}

// HostName implements [api.HostNamer].
func (s *Service) HostName() (wire.Name, dnssd.HostState) { return s.parts.Publisher.HostName() }

// WatchHostName implements [api.HostNamer].
func (s *Service) WatchHostName(changed func(dnssd.HostState)) (stop func()) {
	return s.parts.Publisher.WatchHostName(changed)
}

// SetHostName implements [api.HostNamer].
func (s *Service) SetHostName(label string) error { return s.parts.Publisher.SetHostName(label) }

// ServiceOrigin implements [api.LocalRecords].
func (s *Service) ServiceOrigin(scope dnssd.Scope, instance wire.Name) dnssd.Origin {
	return s.parts.Publisher.ServiceOrigin(scope, instance)
}

// RecordOrigin implements [api.LocalRecords].
func (s *Service) RecordOrigin(scope dnssd.Scope, r wire.Record) dnssd.Origin {
	return s.parts.Publisher.RecordOrigin(scope, r)
}

// WatchLoopback implements [api.LocalRecords].
func (s *Service) WatchLoopback(name wire.Name, t wire.Type, report func(api.LoopbackEvent)) (stop func()) {
	return s.parts.Publisher.WatchLoopback(name, t, func(c responder.LoopbackChange) {
		report(api.LoopbackEvent{Record: c.Record, Link: c.Link, Removed: c.Removed})
	})
}
