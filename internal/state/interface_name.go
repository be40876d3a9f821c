package state

// InterfaceName returns the name of the interface with an index, or "".
func (s *Machine) InterfaceName(index int) string {
	for _, i := range s.Interfaces {
		if i.Index == index {
			return i.Name
		}
	}
	return ""
}
