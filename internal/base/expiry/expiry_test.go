package expiry

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

var start = time.Unix(1<<30, 0)

func TestAMemberLapsesAtItsTimeAndIsFreed(t *testing.T) {
	var s Set[string]
	s.Add(start, "a", time.Second)
	end := start.Add(time.Second)
	if !s.Has(end.Add(-1), "a") || s.Has(end, "a") || s.Has(start, "b") {
		t.Error("a must be the only member, for just one second")
	}
	s.Expire(end)
	if s.members != nil {
		t.Errorf("still holds %v", s.members)
	}
}

func TestAFloodStaysWithinTheLimitAndAllocatesNothing(t *testing.T) {
	s, n := Set[int]{Limit: 64}, 0
	add := func() {
		n++
		s.Add(start, n, time.Hour)
	}
	for range 1000 {
		add()
	}
	if allocs := testing.AllocsPerRun(1000, add); allocs != 0 {
		t.Errorf("%v allocations for each", allocs)
	}
	if s.Len() != 64 || !s.Has(start, n-63) || s.Has(start, n-64) {
		t.Errorf("%d members, want the newest 64", s.Len())
	}
}

func TestAgreesWithAList(t *testing.T) {
	type item struct {
		key, value int
		until      time.Time
	}
	const limit, keys, life = 8, 16, 30 * time.Second
	random, now := rand.New(rand.NewPCG(1, 2)), start
	m := Map[int, int]{Limit: limit}
	var list []item
	drop := func(del func(item) bool) { list = slices.DeleteFunc(list, del) }
	for step := range 5000 {
		now = now.Add(time.Duration(random.IntN(4)) * time.Second)
		drop(func(i item) bool { return !now.Before(i.until) })
		key := random.IntN(keys)
		switch op := random.IntN(100); {
		case op == 0:
			m.Clear()
			list = nil
		case op < 4:
			m.DeleteFunc(func(k int) bool { return k < key })
			drop(func(i item) bool { return i.key < key })
		case op < 15:
			m.Delete(key)
			drop(func(i item) bool { return i.key == key })
		default:
			m.Put(now, key, step, life)
			drop(func(i item) bool { return i.key == key })
			list = append(list, item{key, step, now.Add(life)})
			list = list[max(0, len(list)-limit):]
		}
		for k := range keys {
			at := slices.IndexFunc(list, func(i item) bool { return i.key == k })
			if value, ok := m.Get(now, k); ok != (at >= 0) || ok && value != list[at].value {
				t.Fatalf("step %d: key %d gives %d, %t; want as in %v", step, k, value, ok, list)
			}
		}
	}
}
