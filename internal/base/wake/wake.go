// Package wake tells a goroutine that it has work, without waiting for it.
package wake

// Send leaves a signal in c, which must have room for one, unless one is there
// already. The receiver then runs at least once after the last call.
func Send(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
