package ipv4ll

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"

	"github.com/google/renameio/v2"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/base/statefile"
)

// StateDir has a file for each link, with the address that it had last.
const StateDir = "/var/lib/dotlocal-ipv4ll"

const (
	storeVersion = 1
	maxStoreSize = 4096
	// choices leaves out the first and the last 256 addresses (section 2.1).
	choices = 254 * 256
)

// newSequence returns the source of an interface's candidates, which is the same at
// every start and differs from every other interface's (section 2.1).
func newSequence(mac inet.MAC) *rand.ChaCha8 {
	var seed [32]byte
	copy(seed[:], mac[:])
	return rand.NewChaCha8(seed)
}

func nextAddr(sequence *rand.ChaCha8) netip.Addr {
	n := 256 + sequence.Uint64()%choices
	return netip.AddrFrom4([4]byte{169, 254, byte(n >> 8), byte(n)})
}

func isChoice(addr netip.Addr) bool {
	return addr.Is4() && addr.IsLinkLocalUnicast() && addr.As4()[2] != 0 && addr.As4()[2] != 255
}

type stored struct {
	Version int        `json:"version"`
	Address netip.Addr `json:"address"`
}

// load reads what save wrote. No file is no error.
func load(path string) (netip.Addr, error) {
	var s stored
	found, err := statefile.Read(path, maxStoreSize, storeVersion, &s)
	if !found {
		return netip.Addr{}, err
	}
	if !isChoice(s.Address) {
		return netip.Addr{}, fmt.Errorf("%s: the address is not one from 169.254.1.0 to 169.254.254.255", path)
	}
	return s.Address, nil
}

// save replaces the file whole, or not at all.
func save(path string, addr netip.Addr) error {
	data, err := json.Marshal(stored{storeVersion, addr})
	if err == nil {
		err = os.MkdirAll(filepath.Dir(path), 0o755)
	}
	if err != nil {
		return err
	}
	return renameio.WriteFile(path, append(data, '\n'), 0o644, renameio.WithTempDir(filepath.Dir(path)), renameio.IgnoreUmask())
}
