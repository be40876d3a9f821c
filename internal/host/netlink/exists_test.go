package netlink

import (
	"math"
	"testing"

	"dotlocal/tests/lab"
)

func TestMayExist(t *testing.T) {
	lab.Require(t)
	for index, want := range map[int]bool{1: true, 0: false, -1: false, math.MaxInt32: false} {
		if MayExist(index) != want {
			t.Errorf("index %d: want %v", index, want)
		}
	}
}
