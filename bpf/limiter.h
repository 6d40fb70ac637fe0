/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Decides whose packet this is and whether it is served: our endpoints, the
 * access list and the token buckets. */
#pragma once

#include "packet.h"

#define MAX_RACES 16 /* lost in a row, before a query counts as limited */

/* Walks a tree of ranges. The daemon has flattened the prefixes into these, so
 * a longest match takes a few comparisons and no call. */
static __always_inline __u32 find_leaf(const struct rules *rules, __u32 at,
                                       const struct address *address, __u32 port)
{
	__u64 hi = address->hi, lo = address->lo;

#pragma nounroll
	for (int depth = 0; depth < TREE_DEPTH && !(at & LEAF); depth++) {
		const struct node *node = &rules->nodes[at % TREE_NODES];

		opaque(node); /* or its address is worked out anew for each field */
		if (hi < node->address.hi ||
		    (hi == node->address.hi &&
		     (lo < node->address.lo || (lo == node->address.lo && port < node->port))))
			at = READ_ONCE(node->below);
		else
			at = node->rest;
	}
	return at;
}

/* Takes a free bucket for a client. CPUs that meet the same new client try the
 * same buckets in the same order, so they end up sharing one. */
static __always_inline int claim_bucket(struct state *state, __u32 max_buckets, __u32 first,
                                        __u64 client)
{
#pragma nounroll
	for (__u32 i = 0; i < BUCKET_PROBES; i++) {
		struct bucket *bucket = array_at(&bucket_map, first + i);

		if (!bucket)
			break;
		__u64 owner = READ_ONCE(bucket->client);
		if (!owner) {
			if (__sync_fetch_and_add(&state->tracked, 1) < max_buckets &&
			    !__sync_val_compare_and_swap(&bucket->client, 0, client))
				return first + i;
			__sync_fetch_and_add(&state->tracked, -1);
			owner = READ_ONCE(bucket->client);
		}
		if (owner == client)
			return first + i;
	}
	return -1;
}

/* Returns the index of a client's bucket, or -1 if there is none to be had. */
static __always_inline int find_bucket(struct state *state, const struct rules *rules, __u64 client)
{
	__u32 first = OVERFLOW_BUCKETS + hash_below(client, state->buckets);

#pragma nounroll
	for (__u32 i = 0; i < BUCKET_PROBES; i++) {
		const struct bucket *bucket = array_at(&bucket_map, first + i);

		if (bucket && bucket->client == client)
			return first + i;
	}
	if (READ_ONCE(state->tracked) < rules->max_buckets) {
		int claimed = claim_bucket(state, rules->max_buckets, first, client);

		if (claimed >= 0)
			return claimed;
	}
	return rules->drop_when_full ? -1 : (__u32)client / 2 % OVERFLOW_BUCKETS;
}

/* The bucket holds the time at which it is full again, so one swap refills it
 * and takes the token, on any number of CPUs. An empty bucket is only read. */
static __always_inline bool take_token(struct bucket *bucket, const struct rate *rate, __u64 now)
{
	__u64 seen = READ_ONCE(bucket->full_at);

#pragma nounroll
	for (int i = 0; i < MAX_RACES; i++) {
		__u64 full_at = (seen > now ? seen : now) + rate->token_ns;

		if (full_at - now > rate->burst_ns)
			return false;
		__u64 found = __sync_val_compare_and_swap(&bucket->full_at, seen, full_at);
		if (found == seen)
			return true;
		seen = found;
	}
	return false;
}

static __always_inline int refuse(__u32 bucket, struct address client, __u32 slip, __u64 now)
{
	struct refusals *refusals = array_at(&refusal_map, bucket);

	if (!refusals)
		return DISP_LIMITED;
	refusals->client = client;
	refusals->last_at = now;
	__u64 count = __sync_fetch_and_add(&refusals->count, 1) + 1;
	return slip && count % slip == 0 ? DISP_SLIPPED : DISP_LIMITED;
}

static __always_inline int limit_rate(const struct work *work, struct state *state,
                                      const struct rules *rules)
{
	const struct family *family = work->frame.ipv6 ? &rules->ipv6 : &rules->ipv4;
	struct address prefix = {work->frame.client.hi & family->client_mask.hi,
	                         work->frame.client.lo & family->client_mask.lo};
	__u64 view = work->frame.view;

	opaque(view);
	if (view > LAST_VIEW)
		return DISP_LIMITED;
	const struct rate *rate = &rules->rates[view];
	opaque(rate); /* or view is read again from the stack, where Linux 6.1 has lost its bound */
	__u64 client = hash_finish(rate->salt + hash_term(prefix.hi, state->secret[0]) +
	                           hash_term(prefix.lo, state->secret[1]));
	__u32 index = find_bucket(state, rules, client | 1);
	struct bucket *bucket = array_at(&bucket_map, index);

	if (!bucket)
		return DISP_LIMITED;
	if (take_token(bucket, rate, rate->exact_clock ? bpf_ktime_get_ns() : work->now))
		return PROCEED;
	return refuse(index, prefix, rules->slip, work->now);
}

static __always_inline int admit(struct xdp_md *ctx, struct work *work, struct state *state,
                                 const struct rules *rules)
{
	struct frame *frame = &work->frame;
	const struct family *family = frame->ipv6 ? &rules->ipv6 : &rules->ipv4;
	__u32 endpoint = find_leaf(rules, family->endpoints, &frame->server, frame->server_port);
	__u32 ifindex = ctx->ingress_ifindex;
	bool elsewhere = (endpoint & ENDPOINT_DEVICE) != ifindex;

	if (!(endpoint & ENDPOINT_OURS) || (elsewhere && endpoint & ENDPOINT_SCOPED))
		return DISP_NOT_OURS;
	__u32 client = find_leaf(rules, family->clients, &frame->client, 0);
	if (!(client & CLIENT_ALLOWED))
		return rules->refuse_denied ? DISP_TO_REFUSE : DISP_DENIED;
	__u32 device = find_leaf(rules, rules->devices, &(struct address){}, ifindex);
	if (client & CLIENT_ODD || !frame->client_port ||
	    (client & CLIENT_LOOPBACK && !(device & DEVICE_LOOPBACK)))
		return DISP_ODD_SOURCE;
	/* The frame may have lost its tag, and our reply would leave without one. */
	if (device & DEVICE_HIDES_VLAN && elsewhere)
		return DISP_VLAN_HIDDEN;
	frame->mtu = device & DEVICE_MTU;
	frame->view = (client & ~LEAF) / CLIENT_VIEW;
	return client & CLIENT_EXEMPT ? PROCEED : limit_rate(work, state, rules);
}
