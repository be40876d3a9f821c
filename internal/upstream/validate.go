package upstream

import (
	"cmp"
	"context"
	"slices"
	"time"

	"dotlocal/internal/base/guard"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/internal/upstream/dnssec"
)

// uncheckedWait is how long a client that has set CD waits for keys. All that
// it can gain from them is AD.
const uncheckedWait = time.Second

// validates reports whether the fetch's replies need a verdict, as things stand.
func (fe *fetch) validates() bool {
	k := &fe.key
	if k.purpose != validated {
		return false
	}
	own := k.qtype.IsAddress() && slices.ContainsFunc(k.group.trust.Own, k.name.Equal)
	return fe.aliased || !own && !fe.isExempt(k.name)
}

func (fe *fetch) isExempt(name wire.Name) bool {
	return fe.key.group.trust.exemptions.why(name) != ""
}

func (fe *fetch) wantsSignatures() bool { return fe.key.dnssecOK || fe.validates() }

// leavesExemption reports whether an alias in a leads to a name that is validated.
func (fe *fetch) leavesExemption(a *lookup.Answer) bool {
	return fe.key.qtype != wire.TypeCNAME && slices.ContainsFunc(a.Answers, func(r wire.Record) bool {
		target, ok := r.Target()
		return ok && r.Type == wire.TypeCNAME && !fe.isExempt(target)
	})
}

// validate sees to a verdict on o, which is t's reply. An exempt name is asked
// for as it would be without validation, since routers mishandle DO.
func (t *try) validate(o *outcome, now instant) {
	fe, s := t.fetch, t.server
	fe.closeTries(s)
	exempt := !fe.validates()
	if exempt && !t.plain && fe.leavesExemption(&o.answer) {
		fe.aliased, exempt = true, false
	}
	switch askAgain := !exempt && !t.validated && !t.plain; {
	case fe.settled && (askAgain || !fe.improves(o)):
		fe.giveUpOn(s, nil)
	case askAgain:
		fe.ask(s, now)
	case exempt || fe.aliased && !isSigned(&o.answer):
		// Who can strip the target's signatures can as well forge the alias.
		fe.takeExempt(o, now)
	default:
		fe.startCheck(o, t.plain)
	}
}

func (fe *fetch) takeExempt(o *outcome, now instant) {
	why := cmp.Or(fe.key.group.trust.exemptions.why(fe.key.name), "it is this machine's own name")
	fe.key.pass(o, &judgement{Validation: lookup.Validation{Verdict: lookup.Insecure, Reason: why}, reply: messageOf(fe.key.question(), &o.answer), ttl: maxTTL})
	fe.take(o, now)
}

// checks are the validations of one fetch. A nil one has none.
type checks struct {
	ctx     context.Context
	cancel  func()
	running int
}

func (c *checks) busy() bool { return c != nil && c.running > 0 }

func (c *checks) stop() {
	if c != nil {
		c.cancel()
	}
}

// check is the validation of one reply, or of one private domain's absence. It
// runs without the Forwarder's mutex.
type check struct {
	key    key
	trust  *trust
	source keySource
	// aliased is the fetch's.
	aliased bool
}

// startCheck leaves the exchange pending until the verdict is in. plain says that
// o came for a query without EDNS.
func (fe *fetch) startCheck(o *outcome, plain bool) {
	f, s := fe.f, o.server
	x := fe.exchange(s)
	x.validating, x.abandonAt, fe.partial = true, 0, nil
	if isSigned(&o.answer) {
		s.signatures = signatureSupport{}
	}
	if fe.checks == nil {
		fe.checks = new(checks)
		fe.checks.ctx, fe.checks.cancel = context.WithCancel(context.Background())
	}
	fe.checks.running++
	ctx := fe.checks.ctx
	c := check{fe.key, s.group.trust, keySource{group: s.group, server: s}, fe.aliased}
	reply := messageOf(fe.key.question(), &o.answer)
	f.env.Workers.Go(func() {
		j := judgement{Validation: lookup.Validation{Verdict: lookup.Indeterminate}, reply: reply, err: errInternal.Error, refused: true}
		guard.Run("validation", func() { j = c.judge(ctx, reply) })
		f.mu.Lock()
		defer f.mu.Unlock()
		fe.checks.running--
		now := f.now()
		fe.guarded(func() {
			switch {
			case fe.ended || fe.exchange(s).done:
			case c.trust != s.group.trust:
				fe.startCheck(o, plain)
			case !isSigned(&o.answer) && fe.isExempt(fe.key.name): // as has just been proved
				fe.takeExempt(o, now)
			default:
				fe.endCheck(o, &j, plain, now)
			}
			fe.advance(now)
		})
	})
}

// judgement is what a check comes to.
type judgement struct {
	lookup.Validation
	// reply is as much as the verdict covers.
	reply *wire.Message
	err   *wire.ExtendedError
	// refused replies go only to a client that has set CD.
	refused bool
	// ttl bounds the answer's, and expires its use as a stale one.
	ttl     uint32
	expires time.Time
}

func (c *check) judge(ctx context.Context, reply *wire.Message) judgement {
	if c.key.checkingDisabled {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, uncheckedWait)
		defer cancel()
	}
	res, behind := c.validateInTime(ctx, reply, func(name wire.Name) bool { return c.isExempt(ctx, name) })
	j := judgement{res.Validation, cmp.Or(res.Reply, reply), res.Error, res.Cause != 0, res.TTL, res.Expires}
	switch {
	case behind && !j.refused:
		j.excuse("the clock is behind, so the age of signatures cannot be judged")
	case res.Cause == dnssec.Unsigned && c.strips(ctx):
		reason := c.source.server.String() + " strips DNSSEC signatures"
		j.Reason, j.err = reason, &wire.ExtendedError{Code: wire.ErrorRRSIGsMissing, Text: reason}
		if c.key.group.spec.Validation == AllowDowngrade {
			j.ttl = maxTTL
			j.excuse(reason + ", and its link allows a downgrade")
		}
	}
	return j
}

// excusedTTL is how long an answer that could not be judged outlasts the cause.
const excusedTTL = 30

// excuse lets an answer pass without AD, and says why to the client.
func (j *judgement) excuse(reason string) {
	j.Verdict, j.Reason, j.refused = lookup.Indeterminate, reason, false
	j.err, j.ttl = &wire.ExtendedError{Code: wire.ErrorIndeterminate, Text: reason}, min(j.ttl, excusedTTL)
}

// endCheck takes the reply, or counts it as a failure of its server.
func (fe *fetch) endCheck(o *outcome, j *judgement, plain bool, now instant) {
	s := o.server
	x := fe.exchange(s)
	x.validating = false
	if !fe.key.checkingDisabled {
		fe.f.validation.verdicts.add(j.Verdict)
	}
	if !j.refused || fe.key.checkingDisabled {
		fe.key.pass(o, j)
		fe.take(o, now)
		return
	}
	x.refused, x.final = true, !plain
	v := j.Validation
	fe.giveUpOn(s, &lastResort{lookup.Answer{
		Rcode: wire.ServFail, Error: j.err, Validation: &v, Source: lookup.FromUpstream, Server: s.address(), Link: s.group.spec.Link,
	}, true})
}

func (v *Verdicts) add(verdict lookup.Verdict) {
	switch verdict {
	case lookup.Secure:
		v.Secure++
	case lookup.Insecure:
		v.Insecure++
	case lookup.Bogus:
		v.Bogus++
	case lookup.Indeterminate:
		v.Indeterminate++
	}
}
