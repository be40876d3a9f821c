package browse

import (
	"dotlocal/internal/dns/mdns"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/link/querier"
)

// LinkSource watches names on the links.
func LinkSource(links *querier.Service) Source {
	return func(name wire.Name, t wire.Type, feed *Feed) (stop func(), err error) {
		return links.Watch(mdns.Watch{Name: name, Type: t}, func(e mdns.Event) { feed.Change(e.Found, e.Change == mdns.Removed) })
	}
}
