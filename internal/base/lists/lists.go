// Package lists has what package slices lacks.
package lists

// Map converts a list. The result is not nil, which JSON would show as null.
func Map[From, To any](list []From, convert func(From) To) []To {
	out := make([]To, len(list))
	for i, item := range list {
		out[i] = convert(item)
	}
	return out
}
