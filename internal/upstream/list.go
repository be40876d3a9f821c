package upstream

// links, embedded in T, lets a T be in one list.
type links[T any] struct{ prev, next *T }

func (l *links[T]) link() *links[T] { return l }

// list is a doubly linked list that, unlike container/list, allocates nothing.
type list[T any, P interface {
	*T
	link() *links[T]
}] struct {
	first, last *T
	len         int
}

func (l *list[T, P]) push(item *T) {
	P(item).link().prev = l.last
	if l.last == nil {
		l.first = item
	} else {
		P(l.last).link().next = item
	}
	l.last = item
	l.len++
}

func (l *list[T, P]) remove(item *T) {
	at := P(item).link()
	if at.prev == nil {
		l.first = at.next
	} else {
		P(at.prev).link().next = at.next
	}
	if at.next == nil {
		l.last = at.prev
	} else {
		P(at.next).link().prev = at.prev
	}
	*at = links[T]{}
	l.len--
}

// all yields the items, oldest first. The loop may remove the one at hand.
func (l *list[T, P]) all(yield func(*T) bool) {
	for item := l.first; item != nil; {
		next := P(item).link().next
		if !yield(item) {
			return
		}
		item = next
	}
}
