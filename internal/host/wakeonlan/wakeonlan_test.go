package wakeonlan

import (
	"errors"
	"reflect"
	"testing"

	"golang.org/x/sys/unix"

	"dotlocal/tests/lab"
)

func TestMain(m *testing.M) { lab.MainOrPure(m) }

func TestOnlyTheMagicPacketCounts(t *testing.T) {
	// The bits of ethtool's letters p, g and s, from linux/ethtool.h.
	const p, g, s = 1 << 0, 1 << 5, 1 << 6
	password := [6]byte{1, 2, 3, 4, 5, 6}
	for info, want := range map[wolInfo]Settings{
		{supported: p, enabled: p}:                             {},
		{supported: p | g, enabled: p}:                         {Supported: true},
		{supported: g | s, enabled: g, password: password}:     {Supported: true, Enabled: true},
		{supported: g | s, enabled: g | s, password: password}: {Supported: true, Enabled: true, Password: password[:]},
	} {
		if got := info.settings(); !reflect.DeepEqual(got, want) {
			t.Errorf("%+v: got %+v, want %+v", info, got, want)
		}
	}
}

func TestAnInterfaceThatCannotWakeIsNoError(t *testing.T) {
	lab.Require(t)
	if s, err := Read("lo"); err != nil || s.Supported || s.Enabled {
		t.Errorf("lo: %+v, %v", s, err)
	}
	if _, err := Read("absent0"); !errors.Is(err, unix.ENODEV) {
		t.Errorf("absent0: %v", err)
	}
}
