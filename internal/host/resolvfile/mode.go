package resolvfile

import "os"

// Mode says which file System is, in systemd-resolved's words: "stub", "uplink",
// "static", "missing" or "foreign".
func Mode() string {
	system, err := os.Stat(System)
	if err != nil {
		return "missing"
	}
	for _, known := range [][2]string{{"uplink", UpstreamsFile}, {"stub", StubFile}, {"static", ResolvedStatic}} {
		if info, err := os.Stat(known[1]); err == nil && os.SameFile(system, info) {
			return known[0]
		}
	}
	return "foreign"
}
