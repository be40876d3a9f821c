package lists

import (
	"slices"
	"strconv"
	"testing"
)

func TestMapKeepsTheOrderAndNeverGivesNil(t *testing.T) {
	if got := Map([]int{2, 1}, strconv.Itoa); !slices.Equal(got, []string{"2", "1"}) {
		t.Errorf("got %q", got)
	}
	if Map(nil, strconv.Itoa) == nil {
		t.Error("an empty list became nil")
	}
}
