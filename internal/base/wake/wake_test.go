package wake

import "testing"

func TestSignalsMergeAndNeverBlock(t *testing.T) {
	c := make(chan struct{}, 1)
	for range 2 {
		Send(c)
		Send(c)
		if len(c) != 1 {
			t.Fatalf("%d signals wait", len(c))
		}
		<-c
	}
}
