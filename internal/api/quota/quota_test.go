package quota

import (
	"slices"
	"testing"
)

var one = Cost{Count: 1}

func TestSharesOfUsersWhoTakeAllTheyCan(t *testing.T) {
	for name, c := range map[string]struct {
		limits Limits
		want   []int // of users 1 to 4, and then root
	}{
		"root is a user": {Limits{PerUser: Cost{Count: 4}, Total: Cost{Count: 10}}, []int{4, 4, 2, 0, 0}},
		"root is apart":  {Limits{PerUser: Cost{Count: 4}, Total: Cost{Count: 10}, Root: Cost{Count: 20}}, []int{4, 4, 2, 0, 20}},
		"a reserve":      {Limits{PerUser: Cost{Count: 4}, Total: Cost{Count: 10}, Reserved: Cost{Count: 4}, Modest: one}, []int{4, 2, 1, 1, 1}},
	} {
		q, users := New(c.limits), []uint32{1, 2, 3, 4, 0}
		for round := range 2 { // all that was returned can be had again
			got := make([]int, len(users))
			for i, uid := range users {
				for q.Account(uid).Take(one) {
					got[i]++
				}
			}
			if !slices.Equal(got, c.want) {
				t.Errorf("%s, round %d: got %v, want %v", name, round, got, c.want)
			}
			for i, uid := range users {
				q.Account(uid).Return(Cost{Count: got[i]})
			}
			if q.Held() != (Cost{}) || len(q.byUser) > 0 {
				t.Errorf("%s: left over: %v", name, q.byUser)
			}
		}
	}
}

func TestARefusalOnEitherCountChargesNothing(t *testing.T) {
	q := New(Limits{PerUser: Cost{2, 100}, Total: Cost{3, 150}})
	a, b := q.Account(1), q.Account(2)
	if !a.Take(Cost{1, 100}) || a.Take(Cost{1, 1}) || a.Take(Cost{2, 0}) || b.Take(Cost{1, 51}) || !b.Take(Cost{2, 50}) || q.Held() != (Cost{3, 150}) {
		t.Errorf("held: %v", q.byUser)
	}
}
