package sleepproxy

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"

	"dotlocal/internal/dnstest"
)

func TestRegistrationsSurviveARestart(t *testing.T) {
	path := filepath.Join(t.TempDir(), "eth0.json")
	simulate(t, func(r *rig) {
		owner := nasOwner
		owner.Password = "\xff\x00\"\n"
		lines := append([]string{`!a\.\255._x._tcp.local. TXT "\000\255"`}, nasLines...)
		r.register(owner, lines...)
		dnstest.Equal(t, "save", save(path, stored{Sleepers: r.stored}), nil)
		dnstest.Equal(t, "mode", dnstest.Must(os.Stat(path)).Mode(), 0o600)

		next := newRig(r.t, dnstest.Must(load(path)).Sleepers, time.Hour)
		next.expectPhase(Probing)
		next.run(5 * second)
		dnstest.Equal(t, "records", next.sleeper().Answers, dnstest.Records(lines...))
		next.hear(syn(nas6, 445))
		dnstest.Equal(t, "password", string(next.magic[0][102:]), owner.Password)
		next.run(time.Hour)
		next.expectPhase("")

		newRig(r.t, dnstest.Must(load(path)).Sleepers, 2*time.Hour).expectPhase("")
	})
}

func TestVersion1IsRead(t *testing.T) {
	s := dnstest.Must(load("testdata/version1.json"))
	dnstest.Equal(t, "port", s.Port, 40000)
	simulate(t, func(r *rig) {
		r = newRig(r.t, s.Sleepers, 0)
		r.run(5 * second)
		dnstest.Equal(t, "records", r.sleeper().Answers, dnstest.Records(nasLines[:2]...))
		r.proxy.OwnerHeard(nasOwner.MAC, 7)
		r.expectPhase(Asleep)
		r.run(30 * second)
		r.proxy.OwnerHeard(nasOwner.MAC, 7)
		r.expectPhase("")
	})
}

func TestADamagedFileIsNamed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "eth0.json")
	for text, want := range map[string]string{
		"": "unexpected end", "\x00\x00\x00": "JSON", `{"version":2}`: "version 2", `{"version":1,"sleepers":[{"mac":"x"}]}`: "not an Ethernet address",
	} {
		dnstest.Equal(t, "write", os.WriteFile(path, []byte(text), 0o600), nil)
		_, err := load(path)
		dnstest.ErrorContains(t, err, path, want)
	}
}

func TestNoLinkIsFollowed(t *testing.T) {
	dir := t.TempDir()
	path, victim := filepath.Join(dir, "eth0.json"), filepath.Join(dir, "victim")
	for _, name := range []string{"eth0.json", "eth0.json.new", "eth0.lock"} {
		dnstest.Equal(t, "link", os.Symlink(victim, filepath.Join(dir, name)), nil)
	}
	_, err := load(path)
	dnstest.ErrorContains(t, err, "not a regular file")
	_, err = lockLink(dir, "eth0")
	dnstest.ErrorContains(t, err, "symbolic links")
	dnstest.Equal(t, "save", save(path, stored{}), nil)
	_, err = os.Stat(victim)
	dnstest.ErrorContains(t, err, "no such file")
}

func TestTheWallClockCountsOnlyOverAReboot(t *testing.T) {
	at := time.Unix(1e9, 0)
	saved := moment{Wall: at, Boot: "a", Clock: at}
	dnstest.Equal(t, "a step", moment{at.Add(time.Hour), "a", at.Add(second)}.since(saved), second)
	dnstest.Equal(t, "a reboot", moment{at.Add(time.Hour), "b", at.Add(second)}.since(saved), time.Hour)
	dnstest.Equal(t, "no battery", moment{time.Unix(0, 0), "b", at}.since(saved), 0)
}

func TestAFloodIsSavedSeldomAndAFailureIsRetried(t *testing.T) {
	simulate(t, func(r *rig) {
		for i := range 600 {
			r.register(ownerOf(nas.MAC, uint8(i)), nasLines[0])
			r.run(100 * time.Millisecond)
		}
		dnstest.Equal(t, "saves in a minute", r.saves, saveBurst+6)
		r.locked(func() { r.saveErr = errors.New("disk full") })
		r.putToSleep()
		r.run(time.Minute)
		r.locked(func() { r.saveErr = nil })
		r.run(saveInterval)
		dnstest.Equal(t, "records saved", len(r.stored[0].Records), len(nasLines))
	})
}
