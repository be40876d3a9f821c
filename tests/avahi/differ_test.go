package avahi

import (
	"testing"

	"github.com/google/go-cmp/cmp"

	"dotlocal/tests/lab"
)

// side is one half of a differential test: a link of its own, with the same hosts and
// addresses as the other half's.
type side struct {
	*testing.T
	lan *lab.Link
	// pc has the daemon under test; other is for the scenario to use.
	pc, other *lab.Host
	isAvahi   bool
	log       transcript
}

// differ runs a scenario against avahi-daemon and against dotlocal, and compares what
// their clients have noted. With -v it shows that.
func differ(t *testing.T, scenario func(*side)) {
	t.Helper()
	t.Parallel()
	avahi, ours := &side{isAvahi: true}, &side{}
	t.Cleanup(func() {
		if diff := cmp.Diff(avahi.log.lines, ours.log.lines); diff != "" && !t.Failed() && !avahi.Skipped() {
			t.Errorf("dotlocal (+) differs from Avahi (-):\n%s", diff)
		}
	})
	for name, s := range map[string]*side{"avahi": avahi, "dotlocal": ours} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s.T, s.lan = t, lab.NewLink(t, lab.DualStack)
			s.pc, s.other = lab.NewHost(t, "pc", s.lan), lab.NewHost(t, "other", s.lan)
			scenario(s)
			if len(s.log.lines) == 0 {
				t.Error("the scenario has noted nothing")
			}
			for _, line := range s.log.lines {
				if testing.Verbose() && s.isAvahi {
					t.Log(line)
				}
			}
		})
	}
}

// start starts the daemon on pc, and returns a client once its host name is established.
func (s *side) start() *client {
	s.Helper()
	if s.isAvahi {
		startAvahi(s.pc)
	} else {
		startDotlocal(s.pc, publishing)
	}
	first := connect(s, s.pc)
	lab.Eventually(s, "the server runs", func() bool {
		_, state := first.server().try("GetState")
		return state == "(2)"
	})
	first.leave()
	return s.connect()
}

// connect returns a further client, which notes in the same transcript.
func (s *side) connect() *client {
	s.Helper()
	c := connect(s, s.pc)
	c.log = &s.log
	return c
}
