/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The XDP program: it drops the queries of clients that are denied or over
 * their rate, answers those whose answer it holds, and passes all else up.
 *
 * All is inlined, since a return is costly where the kernel guards it against speculation.
 * The stages hand on their results in struct work, whose contents the verifier does not
 * follow, so its paths merge after each stage. */
#include "cache.h"
#include "limiter.h"
#include "maps.h"
#include "packet.h"
#include "reply.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

static __always_inline int answer(struct xdp_md *ctx, struct work *work, const struct state *state,
                                  __u16 edns_size, bool slipping)
{
	int disp = read_query(ctx, work, state, edns_size);

	if (disp == PROCEED)
		disp = slipping ? prepare_slip(work, edns_size)
		                : read_cache(work, state, edns_size);
	if (disp == PROCEED)
		disp = write_reply(ctx, work);
	/* A limited query never goes up, so one that we can't answer is dropped. */
	if (slipping)
		return disp == PROCEED ? DISP_SLIPPED : DISP_LIMITED;
	if (disp != PROCEED)
		return disp;
	sample_hit(work, state->report_every);
	return DISP_HIT;
}

/* A call for the time would be a tenth of a hit's cost, while bpf_jiffies64 becomes a plain
 * load. So each CPU calls once a tick. They share the reading: on clocks of their own, the
 * one behind would refuse the last tokens of a burst. */
static __always_inline __u64 read_coarse_clock(struct work *work, struct state *state)
{
	__u64 tick = bpf_jiffies64(), shown = READ_ONCE(state->coarse_clock);

	if (tick == work->tick)
		return shown;
	__u64 now = bpf_ktime_get_ns();
	if (__sync_val_compare_and_swap(&state->coarse_clock, shown, now) == shown)
		work->tick = tick;
	return now;
}

static __always_inline int serve(struct xdp_md *ctx, struct work *work)
{
	struct state *state = array_at(&state_map, 0);

	if (!state || !read_frame(ctx, &work->frame))
		return DISP_NOT_OURS;
	work->now = read_coarse_clock(work, state);
	if (work->now >= state->lease_until)
		return DISP_LEASE_OVER;
	const struct rules *rules = array_at(&rules_map, state->rules);
	if (!rules)
		return DISP_NOT_OURS;

	int disp = admit(ctx, work, state, rules);
	if (disp != PROCEED && disp != DISP_SLIPPED)
		return disp;
	return answer(ctx, work, state, rules->edns_size, disp == DISP_SLIPPED);
}

SEC("xdp")
int shortstop(struct xdp_md *ctx)
{
	struct work *work = array_at(&work_map, 0);

	if (!work)
		return XDP_PASS;
	__u64 disp = serve(ctx, work);
	opaque(disp);
	if (disp < DISP_COUNT)
		work->counts[disp]++;
	if (disp <= DISP_SLIPPED)
		return XDP_TX;
	return disp <= DISP_LIMITED ? XDP_DROP : XDP_PASS;
}

/* Keeps these types in the object, from which their Go forms are generated. */
struct {
	enum disposition disp;
	enum layout layout;
	enum leaf leaf;
	struct slot slot;
	struct event event;
} *const shared_types;
