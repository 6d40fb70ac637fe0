/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The XDP program: it drops the queries of clients that are denied or over
 * their rate, answers those whose answer it holds, and passes all else up. */
#include "cache.h"
#include "limiter.h"
#include "maps.h"
#include "packet.h"
#include "reply.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

/* A limited query never goes up, so one that we can't answer is dropped. */
static __always_inline int slip(struct xdp_md *ctx, struct work *work, const struct state *state,
                                __u16 edns_size)
{
	if (read_query(ctx, work, state, edns_size) == PROCEED &&
	    prepare_slip(work, edns_size) == PROCEED && write_reply(ctx, work) == PROCEED)
		return OUTCOME_SLIPPED;
	return OUTCOME_LIMITED;
}

static __always_inline int answer(struct xdp_md *ctx, struct work *work, const struct state *state,
                                  __u16 edns_size)
{
	int outcome = read_query(ctx, work, state, edns_size);

	if (outcome == PROCEED)
		outcome = recall(work, state, edns_size);
	if (outcome == PROCEED)
		outcome = write_reply(ctx, work);
	if (outcome != PROCEED)
		return outcome;
	sample_hit(work, state->report_every);
	return OUTCOME_HIT;
}

static __always_inline int serve(struct xdp_md *ctx, struct work *work)
{
	struct state *state = element(&state_map, 0);

	if (!state || !read_frame(ctx, &work->frame))
		return OUTCOME_NOT_OURS;
	work->now = bpf_ktime_get_coarse_ns();
	if (work->now >= state->lease_until)
		return OUTCOME_LEASE_OVER;
	const struct rules *rules = element(&rules_map, state->rules);
	if (!rules)
		return OUTCOME_NOT_OURS;

	int outcome = admit(ctx, work, state, rules);
	if (outcome == OUTCOME_SLIPPED)
		return slip(ctx, work, state, rules->edns_size);
	return outcome == PROCEED ? answer(ctx, work, state, rules->edns_size) : outcome;
}

SEC("xdp")
int shortstop(struct xdp_md *ctx)
{
	struct work *work = element(&work_map, 0);

	if (!work)
		return XDP_PASS;
	__u64 outcome = serve(ctx, work);
	opaque(outcome);
	if (outcome < OUTCOMES)
		work->counts[outcome]++;
	if (outcome <= OUTCOME_SLIPPED)
		return XDP_TX;
	return outcome <= OUTCOME_LIMITED ? XDP_DROP : XDP_PASS;
}

/* Keeps these types in the object, from which their Go forms are generated. */
struct {
	enum outcome outcome;
	enum layout layout;
	enum leaf leaf;
	struct slot slot;
	struct event event;
} *const shared_types;
