package proxy_test

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"dotlocal/internal/api"
	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

// signedAnswer is a question about the signed zones, and its answer's data.
type signedAnswer struct {
	name string
	kind uint16
	data []string
}

// oddInstance is how a zone file spells "*Büro 2.OG (A\B)".
const oddInstance = `*B\195\188ro\ 2\.OG\ \(A\\B\)._odd._tcp.` + zone

func signedAnswers() (answers []signedAnswer, services []lab.Service) {
	services = []lab.Service{myPrinter, {Instance: `*Büro 2.OG (A\B)`, Type: "_odd._tcp", Port: 9, TXT: []string{"Note=Größe"}}}
	many := signedAnswer{"_many._tcp." + zone, dns.TypePTR, nil} // more than a datagram holds
	for i := range 20 {
		instance := fmt.Sprintf("%s%02d", strings.Repeat("Long", 15), i)
		services, many.data = append(services, lab.Service{Instance: instance, Type: "_many._tcp", Port: 9}), append(many.data, instance+"."+many.name)
	}
	longest := strings.Repeat("x", 31) + "@" + strings.Repeat("."+strings.Repeat("y", 63), 3) + "._tcp." + zone
	return []signedAnswer{
		{browse, dns.TypePTR, []string{instance}},
		{instance, dns.TypeA, nil},
		{strings.ToUpper(instance), dns.TypeSRV, []string{"0 0 631 " + prnt}},
		{instance, dns.TypeTXT, []string{`"rp=queue" "adminurl=http://prnt.bldg-1.example.com./status.html"`}},
		{prnt, dns.TypeA, []string{"192.0.2.2"}},
		{prnt, dns.TypeAAAA, []string{"2001:db8:1::2"}},
		{prnt, dns.TypeDS, nil},
		{prnt, dns.TypeNSEC3, nil},
		{"2.2.0.192.in-addr.arpa.", dns.TypePTR, []string{prnt}},
		{"9.2.0.192.in-addr.arpa.", dns.TypeA, nil},
		{dnstest.Must(dns.ReverseAddr("2001:db8:1::2")), dns.TypePTR, []string{prnt}},
		{"_odd._tcp." + zone, dns.TypePTR, []string{oddInstance}},
		{oddInstance, dns.TypeAAAA, nil},
		{oddInstance, dns.TypeTXT, []string{`"Note=Gr\195\182\195\159e"`}},
		many,
		{"lb._dns-sd._udp." + zone, dns.TypePTR, []string{zone}},
		{zone, dns.TypeNS, []string{"proxy.example.com."}},
		{zone, dns.TypeMX, nil},
		{"_sub." + browse, dns.TypeNSEC, []string{`\000._sub.` + browse + " RRSIG NSEC"}},
		{"*._tcp." + zone, dns.TypeA, nil},
		{longest, dns.TypeA, nil},
	}, services
}

func TestValidatorsAcceptAnAvahiPrinterUnderASignedParent(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	answers, services := signedAnswers()
	c.device.StartAvahi(lab.Avahi{Services: services})
	writeKey(c.proxy, "openssl ecparam -genkey -name prime256v1")
	c.proxy.WriteFile(lab.ConfigPath, strings.Replace(signedSample, `2.0/24"]`, `2.0/24", "2001:db8:1::/64"]`, 1))
	parent := c.startSignedParent(c.proxy)
	unbound, plain := parent.startValidator(""), parent.startResolver("plain", "")
	c.client.WriteFile(anchorPath, parent.host.ReadFile(parent.key+".ds"))
	c.client.StartDaemon(fmt.Sprintf("upstream.servers = [%q]\ndnssec = {validate = true, trust_anchors = [%q]}\n", plain, anchorPath))
	quiet(t, c.building)
	c.proxy.StartDaemon("")
	// On a starved machine Avahi may pause for longer than the proxy gathers.
	lab.Eventually(t, "the long list", func() bool { return len(c.dig("192.0.2.1", "_many._tcp."+zone, "PTR")) == 20 })

	for _, a := range answers {
		c.expectSecure(unbound, a.name, a.kind, a.data...)
		c.expectSecure("127.0.0.53", a.name, a.kind, a.data...)
		want := "; fully validated"
		if a.data == nil {
			want = "; negative response, fully validated"
		}
		if got := parent.delv(plain, a.name, a.kind); !strings.Contains(got, want) {
			t.Errorf("delv %s %s:\n%.1000s", a.name, dns.Type(a.kind), got)
		}
	}

	for _, server := range []string{unbound, "127.0.0.53"} {
		if reply, err := askDO(c.client, server, "_udp."+zone, dns.TypeANY); err != nil || !reply.AuthenticatedData {
			t.Errorf("ANY of an empty name, from %s: %v, %v", server, reply, err)
		}
	}
	for size := uint16(512); size <= 1232; size += 40 {
		reply := dnstest.Must(c.client.Exchange("udp", proxyAddr, lab.Question(browse, dns.TypePTR).SetEdns0(size, true)))
		if last := reply.Extra[max(0, len(reply.Extra)-2)].Header().Rrtype; reply.Truncated || last != dns.TypeRRSIG && last != dns.TypeOPT {
			t.Errorf("a set has lost its signature, in %d bytes:\n%s", size, reply.Msg)
		}
	}
	expect(t, ask(t, c.client, proxyAddr, prnt, dns.TypeA), dns.RcodeSuccess, "192.0.2.2") // without DO
}

func TestADenialHidesNothingElseFromAggressiveNSEC(t *testing.T) {
	t.Parallel()
	const late, ttl = "late.bldg-1.example.com.", 10 * time.Second
	c := newCampus(t)
	c.device.StartAvahi(lab.Avahi{Services: []lab.Service{myPrinter}})
	writeKey(c.proxy, makeKey)
	c.proxy.StartDaemon(signedSample)
	parent := c.startSignedParent(c.proxy)
	unbound, recorder := parent.startValidator(""), c.building.Record()

	// These take six seconds each.
	var denials sync.WaitGroup
	for name, kind := range map[string]uint16{late: dns.TypeA, "prns.bldg-1.example.com.": dns.TypeA, "_ipps._tcp." + zone: dns.TypePTR, instance: dns.TypeHINFO} {
		denials.Go(func() { c.expectSecure(unbound, name, kind) })
	}
	denials.Wait()
	denied := time.Now()

	// No denial lists this type, so Unbound has no need to ask.
	c.expectSecure(unbound, late, dns.TypeDNSKEY)
	if asked := recorder.Packets().Asking(late).Where(func(p lab.Packet) bool { return p.Msg.Question[0].Qtype == dns.TypeDNSKEY }); len(asked) > 0 && time.Since(denied) < ttl/2 {
		t.Errorf("Unbound does not use NSEC records aggressively: %v", asked)
	}
	dnstest.Contains(t, parent.delv(unbound, late, dns.TypeA), "negative response, fully validated")
	c.expectSecure(unbound, prnt, dns.TypeA, "192.0.2.2")
	c.expectSecure(unbound, instance, dns.TypeSRV, "0 0 631 "+prnt)
	c.expectSecure(unbound, browse, dns.TypePTR, instance)

	newcomer := lab.NewHost(t, "late", c.building)
	newcomer.StartAvahi(lab.Avahi{})
	c.expectSecure(unbound, late, dns.TypeAAAA, newcomer.V6().String())
	time.Sleep(time.Until(denied.Add(ttl + time.Second))) // Unbound counts in whole seconds
	c.expectSecure(unbound, late, dns.TypeA, newcomer.V4().String())
}

// TestKeyIsRolledWithoutAGap takes the manual's steps, on one fellow after the other.
func TestKeyIsRolledWithoutAGap(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	fellow := lab.NewHost(t, "fellow", c.building)
	fellow.UseGateway(c.router)
	fellows, old, next := []*lab.Host{c.proxy, fellow}, c.proxy.MustRun("sh", "-c", makeKey), c.proxy.MustRun("sh", "-c", makeKey)
	for i, h := range fellows {
		writeKey(h, "echo '"+old+"'")
		h.StartDaemon(strings.NewReplacer("192.0.2.1:", h.V4().String()+":", `"proxy.`, `"`+h.Name+".").Replace(signedSample) +
			fmt.Sprintf("fellows = ['%s.example.com']\n", fellows[1-i].Name))
	}
	parent := c.startSignedParent(fellows...)
	unbound := parent.startValidator(fmt.Sprintf("cache-max-ttl: %.0f", parentTTL.Seconds()))

	// Each name is new, and so is signed and validated anew.
	names := 0
	askFor := func(d time.Duration) {
		for end, least := time.Now().Add(d), names+10; (time.Now().Before(end) || names < least) && !t.Failed(); names++ {
			c.expectSecure(unbound, fmt.Sprintf("n%d._tcp.%s", names, zone), dns.TypeA)
			time.Sleep(40 * time.Millisecond)
		}
	}
	install := func(h *lab.Host, keys string) {
		writeKey(h, "echo '"+keys+"'")
		h.MustRun(lab.Binary(t), "reload")
	}
	const outlast = parentTTL + time.Second + 200*time.Millisecond
	askFor(0)
	install(c.proxy, old+next)
	askFor(outlast)
	install(fellow, next+old)
	askFor(0)
	parent.publish(fellows...)
	askFor(outlast)
	install(c.proxy, next)
	askFor(outlast)
	install(fellow, next)
	askFor(0)
	parent.publish(fellows...)
	askFor(outlast)
	for _, h := range fellows {
		if status := signingStatus(t, h); len(status.Links[0].KeyTags) != 1 || status.Signing.Made < 10 {
			t.Errorf("%s has had no part in it: %+v", h.Name, status)
		}
	}

	// Without those steps there is a gap.
	for _, h := range fellows {
		install(h, old)
	}
	if reply, err := askDO(c.client, unbound, "abrupt._tcp."+zone, dns.TypeA); err != nil || reply.Rcode != dns.RcodeServerFailure {
		t.Errorf("a key that the parent does not name gives %v, %v", reply, err)
	}
}

func signingStatus(t *testing.T, h *lab.Host) api.ProxyStatus {
	var status struct {
		Features struct{ Proxy api.ProxyStatus }
	}
	if err := json.Unmarshal([]byte(h.MustRun(lab.Binary(t), "status", "--json")), &status); err != nil {
		t.Fatal(err)
	}
	return status.Features.Proxy
}

// expectKeysInUse checks that the DS records of "dotlocal delegation" are those that
// ldns makes of the keys that the daemon serves, and that status names them.
func (c *campus) expectKeysInUse(count int) {
	c.t.Helper()
	var entries []struct{ Purpose, Name, Type, Data string }
	if err := json.Unmarshal([]byte(c.proxy.MustRun(lab.Binary(c.t), "delegation", "--json")), &entries); err != nil {
		c.t.Fatal(err)
	}
	var printed, served []string
	for _, e := range entries {
		switch e.Type {
		case "DS":
			printed = append(printed, strings.ToLower(e.Purpose+" "+e.Data))
			dnstest.Contains(c.t, c.proxy.MustRun(lab.Binary(c.t), "status"), strings.Fields(e.Data)[0])
		case "NS":
			for _, key := range ask(c.t, c.client, proxyAddr, e.Name, dns.TypeDNSKEY).Answer {
				c.client.WriteFile("/run/public.key", key.String()+"\n")
				served = append(served, "signing "+strings.ToLower(lab.Data(lab.Records(c.client.MustRun("ldns-key2ds", "-n", "-2", "/run/public.key")))[0]))
			}
		}
	}
	if zones := 3; len(served) != zones*count || !slices.Equal(printed, served) {
		c.t.Errorf("printed %q, but serves %q", printed, served)
	}
}

func TestReloadTakesAGoodKeyOrNone(t *testing.T) {
	t.Parallel()
	c := newCampus(t)
	c.proxy.StartDaemon(sample)
	c.expectKeysInUse(0)
	writeKey(c.proxy, `printf '\357\273\277'; openssl ecparam -genkey -name prime256v1 | sed 's/$/\r/'; `+makeKey+" -text")
	c.mustReload(signedSample)
	c.expectKeysInUse(2)
	if r := c.proxy.Dotlocal("check-config"); r.Code != 0 || strings.Contains(r.Stdout, "signing_key") && !lab.Rootless() {
		t.Error(r)
	}

	tags := signingStatus(t, c.proxy).Links[0].KeyTags
	for command, want := range map[string]string{
		"true":                                    "holds no private key",
		makeKey + " | openssl pkey -pubout":       "holds a public key",
		makeKey + " -aes128 -pass pass:secret":    "is encrypted",
		makeKey + " -outform DER":                 "in PEM form",
		"openssl genpkey -algorithm ED25519":      "is ED25519",
		"openssl ecparam -genkey -name secp256k1": "does not name the curve P-256",
		makeKey + "; " + makeKey + " | head -n 3": "zone.key:6: a BEGIN line has no matching END line",
	} {
		writeKey(c.proxy, command)
		for _, verb := range []string{"check-config", "reload", "delegation"} {
			r := c.proxy.Dotlocal(verb)
			dnstest.Equal(t, verb+" after "+command, r.Code, 1)
			dnstest.Contains(t, r.Stdout+r.Stderr, "config.toml:9: proxy.signing_key: "+zoneKeyPath, want)
		}
	}
	dnstest.Equal(t, "keys in use", signingStatus(t, c.proxy).Links[0].KeyTags, tags)
	dnstest.Contains(t, c.reload(sample+"signing_key = 'zone.key'").Stderr, "must be the absolute path")
	c.mustReload(sample)
	c.expectKeysInUse(0)
}

func TestKeyThatOnlyRootCanRead(t *testing.T) {
	t.Parallel()
	if lab.Rootless() {
		lab.Unavailable(t, "the daemon cannot change its user")
	}
	c := newCampus(t)
	writeKey(c.proxy, makeKey)
	c.proxy.MustRun("chown", "root", zoneKeyPath)
	c.proxy.StartDaemon(signedSample)
	c.mustReload(signedSample + "keep_unusable = true")
	c.expectKeysInUse(1)
	dnstest.Contains(t, c.proxy.Dotlocal("check-config").Stdout, "the daemon's user cannot read "+zoneKeyPath)

	c.proxy.MustRun("sh", "-c", makeKey+" >>"+zoneKeyPath)
	dnstest.Contains(t, c.proxy.Dotlocal("reload").Stderr, "proxy.signing_key", "permission denied; let the daemon's user")
	c.proxy.MustRun("chmod", "644", zoneKeyPath)
	dnstest.Contains(t, c.proxy.Dotlocal("check-config").Stdout, "every user can read "+zoneKeyPath)
	c.mustReload(signedSample)
	c.expectKeysInUse(2)
}
