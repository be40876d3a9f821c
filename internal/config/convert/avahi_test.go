package convert

import (
	"testing"

	"dotlocal/internal/config"
)

var replacesAvahi = of("nss.avahi_socket = true", "bus.avahi = true", "responder.enabled = true", "responder.avahi_files = true")

func TestAvahiWithoutAFileTurnsOnItsReplacements(t *testing.T) {
	f := files{}
	r := must(t, Avahi, f.machine(t))
	outcome{keys: replacesAvahi}.check(t, f.install(t, AvahiDropIn, r), nil, r)
}

func TestAvahiSettings(t *testing.T) {
	for _, c := range []struct {
		name, text, admin string
		want              outcome
	}{
		{name: "what stock files set", text: "[server]\nuse-ipv4=yes\nuse-ipv6=yes\nratelimit-interval-usec=1000000\nratelimit-burst=1000\n[wide-area]\nenable-wide-area=yes\n" +
			"[publish]\npublish-hinfo=no\npublish-workstation=no\n[reflector]\n[rlimits]\nrlimit-core=0\nrlimit-data=4194304\nrlimit-fsize=0\nrlimit-nofile=768\nrlimit-stack=4194304\nrlimit-nproc=3"},
		{name: "all that has a key", text: "[Server]\nHost-Name=nas\nuse-ipv6=No\nallow-interfaces=eth0, wlan0,\ndeny-interfaces=enP2s0\ncheck-response-ttl=1\n" +
			"[publish]\ndisable-user-service-publishing=True\npublish-addresses=no\npublish-workstation=yes",
			want: outcome{keys: of(`mdns.interfaces = ["eth0", "wlan0"]`, `mdns.exclude_interfaces = ["enP2s0", "enp2s0"]`, "mdns.ipv6 = false", "mdns.require_ttl_255 = true",
				"bus.avahi_publish = false", `responder.hostname = "nas"`, "responder.addresses = false", "responder.workstation = true")}},
		{name: "reflector", text: "[reflector]\nenable-reflector=yes", want: outcome{refused: of("avahi-daemon.conf:2: enable-reflector=yes: dotlocal has no reflector")}},
		{name: "reflector, with blanks", text: "[reflector\nenable-reflector = yes", want: outcome{refused: of(":2: enable-reflector")}},
		{name: "the first of two counts", text: "[server]\nhost-name=one\n[server]\nhost-name=two",
			want: outcome{keys: of(`responder.hostname = "one"`), dropped: of(":4: host-name=two: avahi-daemon too goes by the first of two, on line 2")}},
		{name: "on is no", text: "[server]\nuse-ipv6=on", want: outcome{keys: of("mdns.ipv6 = false"), dropped: of(":2: use-ipv6=on: taken for no")}},
		{name: "no family", text: "[server]\nuse-ipv4=no\nuse-ipv6=no", want: outcome{keys: of("mdns.enabled = false"), dropped: of(":3: use-ipv6")}},
		{name: "machine ID", text: "[server]\nhost-name-from-machine-id=yes\nhost-name=nas", want: outcome{keys: of(`responder.hostname = "0123456789abcdef0123456789abcdef"`)}},
		{name: "host name before machine ID", text: "[server]\nhost-name=nas\nhost-name-from-machine-id=yes", want: outcome{keys: of(`responder.hostname = "nas"`)}},
		{name: "a comment after the host name", text: "[server]\nhost-name=nas # ours", want: outcome{keys: of(`responder.hostname = "nas # ours"`), dropped: of("part of the name")}},
		{name: "dotted host name", text: "[server]\nhost-name=nas.example.com", want: outcome{dropped: of(":2: host-name=nas.example.com: it is not one label")}},
		{name: "patterns match nothing", text: "[server]\ndeny-interfaces=veth*,docker0",
			want: outcome{keys: of(`mdns.exclude_interfaces = ["docker0"]`), dropped: of(":2: deny-interfaces=veth*: this matches no interface")}},
		{name: "an empty list allows nothing", text: "[server]\nallow-interfaces=",
			want: outcome{keys: of(`mdns.exclude_interfaces = ["*"]`), dropped: of("no interface")}},
		{name: "no bus", text: "[server]\nenable-dbus=no", want: outcome{keys: of("bus.avahi_publish = false"), dropped: of(":2: enable-dbus=no")}},
		{name: "what has no key", text: "[server]\ndomain-name=alocal\nbrowse-domains=example.com\nallow-point-to-point=yes\nclients-max=9\nhostname=x\nstray\n[publish]\npublish-hinfo=yes\npublish-aaaa-on-ipv4=no",
			want: outcome{dropped: of(":2: domain-name", ":3: browse-domains", ":4: allow-point-to-point", ":5: clients-max", ":6: hostname=x: avahi-daemon 0.8 has no such key in [server]", ":7: stray", ":9: publish-hinfo", ":10: publish-aaaa")}},
		{name: "the admin's keys stay", text: "[server]\nhost-name=nas\nuse-ipv6=no", admin: "responder.hostname = 'mine'\nmdns.ipv6 = false\nnss.avahi_socket = false",
			want: outcome{dropped: of(`:2: host-name=nas: dotlocal's own setting stays: /etc/dotlocal/config.toml:1 has responder.hostname = "mine"`, "config.toml:3: nss.avahi_socket=false: dotlocal's own setting stays")}},
		{name: "the admin has turned the bus off", admin: "bus.avahi = false", want: outcome{refused: of("config.toml:1: bus.avahi=false")}},
		{name: "a clash with another key", text: "[server]\nhost-name=git", admin: "responder.aliases = ['git']", want: outcome{dropped: of("git.local is published twice")}},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := files{avahiConf: c.text, config.DefaultPath: c.admin, "/etc/machine-id": "0123456789ABCDEF0123456789abcdef\n"}
			r := must(t, Avahi, f.machine(t))
			c.want.check(t, f.install(t, AvahiDropIn, r), replacesAvahi, r)
		})
	}
}

func TestAvahiThatPublishesNothingLeavesTheResponderOff(t *testing.T) {
	f := files{avahiConf: "[publish]\ndisable-publishing=yes"}
	f.install(t, AvahiDropIn, must(t, Avahi, f.machine(t)))
	if c := f.config(t); c.Responder.Enabled || !c.Bus.Avahi {
		t.Errorf("got %q", f)
	}
}
