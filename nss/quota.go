package nss

import "dotlocal/internal/api/quota"

// Bounds on connections that wait for the link. One that is answered from the
// cache is never counted or refused.
const (
	maxWaitingPerUser = 256
	maxWaiting        = 1024
	// The last places are kept for users who hold few, so that a handful of
	// accounts cannot shut out the rest.
	reservedPlaces = 256
	modestShare    = 8
)

var (
	waitingLimits = quota.Limits{
		PerUser: quota.Cost{Count: maxWaitingPerUser}, Total: quota.Cost{Count: maxWaiting},
		Reserved: quota.Cost{Count: reservedPlaces}, Modest: quota.Cost{Count: modestShare},
		Yields: true,
	}
	oneLookup = quota.Cost{Count: 1}
)
