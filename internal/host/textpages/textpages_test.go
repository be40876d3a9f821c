package textpages

import (
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
)

func TestOnlyWhatEqualsItsFileIsReleased(t *testing.T) {
	const smaps = `00400000-00900000 r-xp 00000000 fe:00 17 /usr/bin/dotlocal (deleted)
Rss:                4096 kB
Anonymous:             0 kB
VmFlags: rd ex mr mw me
00900000-00a00000 r--p 00500000 fe:00 17 /usr/bin/dotlocal
Anonymous:           600 kB
00a00000-00b00000 rw-p 00600000 fe:00 17 /usr/bin/dotlocal
Anonymous:             0 kB
00b00000-00c00000 r--p 00000000 00:00 0
Anonymous:             0 kB
00c00000-00d00000 r-xp 00000000 00:00 0 [vdso]
Anonymous:             0 kB
`
	if got := unchanged(strings.NewReader(smaps)); !slices.Equal(got, []mapping{{0x400000, 0x900000}}) {
		t.Errorf("got %x", got)
	}
}

func TestReleaseShrinksTheResidentSet(t *testing.T) {
	pattern := regexp.MustCompile(`\nRss: +(\d+)`)
	resident := func() int {
		rollup, err := os.ReadFile("/proc/self/smaps_rollup")
		if err != nil {
			t.Fatal(err)
		}
		kB, _ := strconv.Atoi(string(pattern.FindSubmatch(rollup)[1]))
		return kB
	}
	before := resident()
	if err := Release(); err != nil {
		t.Fatal(err)
	}
	if after := resident(); after >= before {
		t.Errorf("%d kB before, %d kB after", before, after)
	}
}
