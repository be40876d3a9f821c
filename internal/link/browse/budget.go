package browse

import "dotlocal/internal/api/quota"

// A Count is of watches. A service takes two and its host two more, so one user can
// follow from 380 to 760 services. Root's share and the others' together leave some
// of the querier's 4,096 watches to a Discovery Proxy.
var (
	maxPerUser      = quota.Cost{Count: 1536, Bytes: 2 << 20}
	maxUnprivileged = quota.Cost{Count: 2048, Bytes: 3 << 20}
)

// NewBudget returns the quota for what browsing holds in the daemon.
func NewBudget() *quota.Quota {
	return quota.New(quota.Limits{PerUser: maxPerUser, Total: maxUnprivileged, Root: maxPerUser})
}
