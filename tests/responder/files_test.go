package responder_test

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/miekg/dns"

	"dotlocal/internal/dnstest"
	"dotlocal/tests/lab"
)

const (
	prolog = `<?xml version="1.0" standalone='no'?><!--*-nxml-*-->` + "\n" + `<!DOCTYPE service-group SYSTEM "avahi-service.dtd">` + "\n"
	ssh    = "<service><type>_ssh._tcp</type><port>22</port></service>"
)

// In these files @ stands for a label that is the file's alone.
func group(content string) string    { return "<service-group>" + content + "</service-group>\n" }
func services(content string) string { return prolog + group("<name>@</name>"+content) }
func http(content string) string {
	return services("<service><type>_http._tcp</type>" + content + "</service>")
}
func txt(format, text string) string {
	return http(`<txt-record value-format="` + format + `">` + text + "</txt-record>")
}
func withDTD(declarations, content string) string {
	return "<!DOCTYPE service-group [\n" + declarations + "\n]>\n" + group(content)
}

func inUTF16(text string) string {
	wide := []byte{0xfe, 0xff}
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(unit>>8), byte(unit))
	}
	return string(wide)
}

var timeMachine = prolog + group(`
  <name replace-wildcards="yes">@ on %h</name>
  <service>
    <type>_smb._tcp</type>
    <port>445</port>
  </service>
  <service>
    <type>_device-info._tcp</type>
    <port>0</port>
    <txt-record>model=TimeCapsule8,119</txt-record>
  </service>
  <service>
    <type>_adisk._tcp</type>
    <txt-record>sys=waMa=0,adVF=0x100</txt-record>
    <txt-record>dk0=adVN=Time Machine,adVF=0x82</txt-record>
  </service>
`)

var acceptedFiles = map[string]string{
	"time-machine": timeMachine,
	"windows":      "\ufeff" + strings.ReplaceAll(timeMachine, "\n", "\r\n"),
	"utf-16":       inUTF16(`<?xml version="1.0" encoding="UTF-16"?>` + group("<name>utf-16 Büro 🖨</name>"+ssh)),
	"latin-1":      `<?xml version='1.0' encoding = 'iso-8859-1'?>` + group("<name>@ B\xfcro</name>"+ssh),
	"ascii":        `<?xml version="1.0" encoding="US-ASCII"?>` + group("<name>@ B&#252;&#x72;o</name>"+ssh),
	"xml-11":       `<?xml version="1.1" encoding="utf-8"?>` + group("<name>@</name>"+ssh),
	"no-prolog":    group("<name>@</name>" + ssh),
	"markup":       prolog + `<?xml-stylesheet href="a&b"?>` + group("x<name>@<!-- &a; ' --> <![CDATA[<&a;>]]><?pi ' ?>&lt;]</name>y"+ssh) + "<!-- end -->",
	"any-order":    prolog + group("<service><txt-record>a=b</txt-record><port>1</port><type>_ssh._tcp</type></service><name>@</name>"),

	"name-spaces":    prolog + group("<name> @  x </name>"+ssh),
	"name-dots":      prolog + group(`<name>@ 1.2 \065\. "x" #2</name>`+ssh),
	"name-63":        prolog + group("<name>@"+strings.Repeat("x", 56)+"</name>"+ssh),
	"name-twice":     prolog + group(`<name replace-wildcards="yes">@ </name>`+ssh+"<name>%h</name>"),
	"wildcards-many": prolog + group(`<name replace-wildcards="yes">@ %h%h %%h %H %</name>`+ssh),
	"wildcards-off":  prolog + group(`<name>@ %h</name>`+ssh),
	"wildcards-true": prolog + group(`<name replace-wildcards="true">@ %h</name>`+ssh),
	"wildcards-caps": prolog + group(`<name replace-wildcards="YES">@ %h</name>`+ssh),
	"wildcards-last": prolog + group(`<name replace-wildcards="yes">@ %h</name><name replace-wildcards="no"/>`+ssh),

	"port-none":   http(""),
	"port-empty":  http("<port/>"),
	"port-blank":  http("<port> </port>"),
	"port-lines":  http("<port>\n  80\n</port>"),
	"port-twice":  http("<port>80</port><port>81</port>"),
	"port-reset":  http("<port>80</port><port></port>"),
	"port-plus":   http("<port>+080</port>"),
	"port-minus":  http("<port>-0</port>"),
	"port-suffix": http("<port>80/tcp</port>"),
	"port-word":   http("<port>http</port>"),
	"port-hex":    http("<port>0x50</port>"),
	"port-most":   http("<port>65535</port>"),

	"type-dot":     services("<service><type>_dot._tcp.</type></service>"),
	"type-case":    services("<service><type>_Case._UDP</type></service>"),
	"type-odd":     services(`<service><type>_a long\.name\033with_signs._tcp</type></service>`),
	"type-halves":  services("<service><type>_half</type><type>._tcp</type><type/></service>"),
	"host-other":   http("<host-name>nas.local</host-name>"),
	"host-global":  http("<host-name>www.example.com.</host-name>"),
	"host-empty":   http("<host-name/>"),
	"host-percent": http("<host-name>%h.local</host-name>"),
	"host-twice":   http("<host-name>a.local</host-name><host-name>b.local</host-name>"),
	"domain-dot":   http("<domain-name>local.</domain-name>"),
	"domain-empty": http("<domain-name></domain-name>"),
	"domain-below": http("<domain-name>lab.local</domain-name><subtype>_x1._sub._http._tcp</subtype>"),
	"domain-other": services(ssh + "<service><type>_http._tcp</type><domain-name>example.com</domain-name></service>"),

	"subtype-two":     http("<subtype>_x1._sub._http._tcp</subtype><subtype>_x2._SUB._http._tcp.</subtype>"),
	"subtype-twice":   http(strings.Repeat("<subtype>_x3._sub._http._tcp</subtype>", 2)),
	"subtype-foreign": http("<subtype>_universal._sub._ipp._tcp</subtype>"),
	"subtype-bad":     http("<subtype/><subtype>_x4._http._tcp</subtype><subtype>_x5._sub._http._tcp</subtype>"),

	"txt-order":        http("<txt-record>b=1</txt-record><txt-record>a</txt-record><txt-record>b=1</txt-record><txt-record>c=</txt-record>"),
	"txt-spaces":       txt("text", " a = b=c "),
	"txt-lines":        txt("text", "a=b\n  c\n"),
	"txt-no-key":       txt("text", "=a=b"),
	"txt-utf-8":        txt("text", "ü=&quot;\\&#9;"),
	"txt-255":          txt("text", "a="+strings.Repeat("x", 253)),
	"txt-hex":          txt("binary-hex", "a=00fF3d"),
	"txt-hex-empty":    txt("binary-hex", "a="),
	"txt-hex-flag":     txt("binary-hex", "00ff"),
	"txt-hex-no-key":   txt("binary-hex", "=00ff"),
	"txt-base64":       txt("binary-base64", "a=AP8="),
	"txt-base64-slack": txt("binary-base64", "a=QR=="),

	"only-ipv4":       services(`<service protocol="ipv4"><type>_four._tcp</type></service>`),
	"only-ipv6":       services(`<service protocol="ipv6"><type>_six._tcp</type></service>`),
	"both-alike":      services(`<service protocol="ipv6"><type>_ssh._tcp</type></service><service protocol="ipv4"><type>_ssh._tcp</type></service>`),
	"both-differ":     services(`<service protocol="ipv6"><type>_ssh._tcp</type><port>6</port></service><service protocol="ipv4"><type>_ssh._tcp</type><txt-record>v=4</txt-record></service>`),
	"any-and-one":     services(ssh + `<service protocol="ipv4"><type>_ssh._tcp</type><port>22</port><subtype>_v4._sub._ssh._tcp</subtype></service>`),
	"service-twice":   services(ssh + "<service><type>_ftp._tcp</type></service>" + ssh),
	"service-subtype": services(ssh + "<service><type>_ssh._tcp</type><port>22</port><subtype>_x6._sub._ssh._tcp</subtype></service>"),
	"copy":            services(ssh),
	"copy-again":      prolog + group("<name>copy</name>"+ssh+"<service><type>_ftp._tcp</type><txt-record>@</txt-record></service>"),
	"split":           services(`<service protocol="ipv4"><type>_ssh._tcp</type><port>4</port></service>`),
	"split-again":     prolog + group(`<name>split</name><service protocol="ipv6"><type>_ssh._tcp</type><txt-record>@</txt-record></service>`),

	"entity":           withDTD(`<!ENTITY n '@ "&m;"'> <!-- ' ]> --> <?pi " ?> <!ENTITY m "a>b]"> <!ENTITY m "later">`, "<name>&n;</name>"+ssh),
	"entity-escapes":   withDTD(`<!ENTITY n "@ &#38;#60; &amp;m; &#x25;h"> <!ENTITY m "x"> <!ENTITY lt "&#38;#60;">`, "<name>&n;&lt;</name>"+ssh),
	"entity-markup":    withDTD("<!ENTITY p '&#60;port>7</port>'><!ENTITY s '<service\n><type>_ssh._tcp</type>&p;<txt-record>a=\nb</txt-record></service>'>", "<name>@</name>&s;"),
	"entity-attribute": withDTD(`<!ENTITY v "v6"><!ENTITY p "ip&v;">`, `<name>@</name><service protocol="&p;"><type>_ssh._tcp</type></service>`),
	"entity-unknown":   prolog + group("<name>@ B&uuml;ro</name>"+ssh),
	"entity-external":  withDTD(`<!ENTITY n SYSTEM "absent.txt">`, "<name>@&n;</name>"+ssh),
	"entity-parameter": withDTD(`<!ENTITY a "1"><!ENTITY % p "<!ENTITY b '2'>"> %p; <!ENTITY c "3">`, "<name>@ &a;&b;&c;</name>"+ssh),
	"dtd-defaults": withDTD(`<!ELEMENT name (#PCDATA)> <!ATTLIST name replace-wildcards (yes|no) "yes">
		<!ATTLIST service id CDATA #IMPLIED protocol ( ipv4 | ipv6 ) #FIXED 'ipv4'>`, "<name>@ %h</name>"+ssh),
}

var refusedFiles = map[string]string{
	"bad-empty":      "",
	"bad-xml":        strings.TrimSuffix(services(ssh), ">\n"),
	"bad-entity":     group("<name>@ &uuml;</name>" + ssh),
	"bad-standalone": strings.Replace(prolog, "'no'", "'yes'", 1) + group("<name>@ &uuml;</name>"+ssh),
	"bad-loop":       withDTD(`<!ENTITY a "&a;">`, "<name>@&a;</name>"+ssh),
	"bad-two-groups": services(ssh) + group("<name>@</name>"+ssh),
	"bad-no-name":    prolog + group("<name/>"+ssh),
	"bad-long-name":  prolog + group("<name>@"+strings.Repeat("x", 60)+"</name>"+ssh),
	"bad-no-service": services(""),
	"bad-no-type":    services(ssh + "<service><port>1</port></service>"),
	"bad-type":       services(ssh + "<service><type>http</type></service>"),
	"bad-protocol":   services(`<service protocol="ip"><type>_ssh._tcp</type></service>`),
	"bad-element":    http("<prot>80</prot>"),
	"bad-attribute":  http(`<port kind="tcp">80</port>`),
	"bad-port":       http("<port>65536</port>"),
	"bad-negative":   http("<port>-1</port>"),
	"bad-host":       http("<host-name>192.0.2.7</host-name>"),
	"bad-txt-long":   txt("text", strings.Repeat("x", 256)),
	"bad-hex":        txt("binary-hex", "a=0"),
	"bad-base64":     txt("binary-base64", "a=AP8"),
}

// site is a link with a host called nas, which has service files, and a witness.
type site struct {
	nas, witness *lab.Host
	recorder     *lab.Recorder
}

// newSite starts rival, if there is one, on a third host.
func newSite(t *testing.T, dir string, files map[string]string, rival ...lab.Service) site {
	lan := lab.NewLink(t, lab.DualStack)
	s := site{nas: lab.NewHost(t, "nas", lan), witness: lab.NewHost(t, "witness", lan)}
	if len(rival) > 0 {
		lab.NewHost(t, "rival", lan).StartAvahi(lab.Avahi{Services: rival})
	}
	for label, text := range files {
		s.nas.WriteFile(dir+label+".service", strings.ReplaceAll(text, "@", label))
	}
	s.recorder = lan.Record()
	return s
}

// seen is a record that came in one IP version.
type seen struct {
	ipv6 bool
	dns.Question
	text string
}

// serviceRecords returns those in local, without the names of hosts and addresses.
func serviceRecords(ipv6 bool, records []dns.RR) (list []seen) {
	for _, r := range records {
		h := r.Header()
		if h.Rrtype != dns.TypeNSEC && strings.Contains(h.Name, "._") && dns.IsSubDomain("local.", h.Name) {
			// Avahi writes _sub as the file does.
			fold := strings.NewReplacer("._SUB.", "._sub.")
			name, text := fold.Replace(h.Name), fold.Replace(r.String())
			list = append(list, seen{ipv6, dns.Question{Name: name, Qtype: h.Rrtype, Qclass: dns.ClassINET}, text})
		}
	}
	return list
}

func (s site) announced() map[seen]bool {
	all := map[seen]bool{}
	for _, p := range s.recorder.Packets().From(s.nas).Multicast() {
		if p.Msg != nil && p.Msg.Response {
			for _, r := range serviceRecords(p.From.Addr().Is6(), p.Msg.Answer) {
				all[r] = true
			}
		}
	}
	return all
}

func lines(records []seen) (list []string) {
	for _, r := range records {
		list = append(list, fmt.Sprintf("IPv6=%v %s", r.ipv6, r.text))
	}
	slices.Sort(list)
	return slices.Compact(list)
}

// ask puts the question for r to nas, in r's IP version.
func (s site) ask(t *testing.T, r seen) []string {
	server := s.nas.V4()
	if r.ipv6 {
		server = s.nas.V6()
	}
	var reply lab.Reply
	lab.Eventually(t, s.nas.Name+" answers "+r.Name, func() bool {
		var err error
		reply, err = s.witness.Exchange("udp", netip.AddrPortFrom(server, lab.MDNSPort).String(), lab.Question(r.Name, r.Qtype))
		return err == nil
	})
	// Avahi puts the additional records among the answers.
	return lines(slices.DeleteFunc(serviceRecords(r.ipv6, reply.Answer), func(a seen) bool { return a.Qtype != r.Qtype }))
}

// compareWithAvahi gives the files to both, each on a link of its own, and returns
// what both announce.
func compareWithAvahi(t *testing.T, files map[string]string, rival ...lab.Service) (*lab.Host, string) {
	theirs, ours := newSite(t, "/etc/avahi/services/", files, rival...), newSite(t, servicesDir, files, rival...)
	ours.nas.StartDaemon(enabled)
	avahi := theirs.nas.StartAvahi(lab.Avahi{})
	avahi.WaitUntil("deal with every file", func() bool {
		log := avahi.Stderr()
		return strings.Count(log, "successfully established")+strings.Count(log, ", ignoring.")+strings.Count(log, "ignoring service group") >= len(files)
	})
	lab.Eventually(t, "our services are established", func() bool {
		return !slices.ContainsFunc(statusOf(t, ours.nas).Features.Responder.Services, func(n name) bool { return n.State != "established" })
	})
	// Each announces thrice, so a record that the recorder missed comes again.
	lab.Within(lab.Patience, func() bool {
		return maps.Equal(theirs.announced(), ours.announced())
	})
	announced := slices.Collect(maps.Keys(theirs.announced()))
	dnstest.Lines(t, "announcements", lines(slices.Collect(maps.Keys(ours.announced()))), lines(announced)...)
	for _, r := range announced {
		// The list of a type's instances does not fit a reply.
		if !t.Failed() && (r.Qtype != dns.TypePTR || strings.Contains(r.Name, "._sub.")) {
			dnstest.Lines(t, "answer", ours.ask(t, r), theirs.ask(t, r)...)
		}
	}
	return ours.nas, strings.Join(lines(announced), "\n")
}

func TestServiceFilesGiveWhatTheyGiveInAvahi(t *testing.T) {
	t.Parallel()
	files := maps.Clone(acceptedFiles)
	maps.Copy(files, refusedFiles)
	nas, announced := compareWithAvahi(t, files)
	dnstest.Contains(t, announced, slices.Collect(maps.Keys(acceptedFiles))...)
	s := statusOf(t, nas)
	bad := strings.Join(s.Features.Responder.BadFiles, "\n")
	for label := range files {
		if _, refused := refusedFiles[label]; refused != strings.Contains(bad, "/"+label+".service:") || refused && strings.Contains(announced, label) {
			t.Errorf("%s should be refused: %v; the bad files are:\n%s", label, refused, bad)
		}
	}
	warnings := strings.Join(s.Warnings, "\n")
	dnstest.Contains(t, warnings, "domain-other.service:3: <domain-name>")
	if strings.Contains(warnings, "time-machine") {
		t.Errorf("warnings:\n%s", warnings)
	}
}

func TestServicesOfAFileAreRenamedAsInAvahi(t *testing.T) {
	t.Parallel()
	_, announced := compareWithAvahi(t, map[string]string{
		"Backup": services("<service><type>_smb._tcp</type></service><service><type>_adisk._tcp</type></service>"),
		"Shell":  acceptedFiles["both-differ"],
		"Web":    http(""),
	}, lab.Service{Instance: "Backup", Type: "_smb._tcp", Port: 1}, lab.Service{Instance: "Backup #2", Type: "_adisk._tcp", Port: 1},
		lab.Service{Instance: "Shell", Type: "_ssh._tcp", Port: 1}, lab.Service{Instance: "Web", Type: "_ftp._tcp", Port: 1})
	dnstest.Contains(t, announced, `Backup\ #3._smb._tcp`, `Backup\ #3._adisk._tcp`, `Shell\ #2._ssh._tcp`, "Web._http._tcp")
}
