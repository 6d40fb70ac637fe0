/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Finds a query's answer, copies it out of its slot, and reports its use.
 *
 * The daemon rewrites slots at any time and takes no lock that we could wait
 * for. So a copy counts only if the slot's version is even, and the same before
 * and after; until then the packet is left alone. */
#pragma once

#include "packet.h"

#define NS_PER_SECOND 1000000000
#define KEY_IN_VIEW   0x80
#define OFFSET_MASK    ((1 << OFFSET_BITS) - 1)

/* Set by the loader on CPUs that may reorder loads. */
const volatile bool weak_ordering;

/* Of the instructions that Linux 6.1 has, only an atomic one is a barrier. */
static __always_inline void order_loads(struct work *work)
{
	asm volatile("" ::: "memory");
	if (weak_ordering)
		__sync_lock_test_and_set(&work->fence, 0);
}

static __always_inline struct slot *slot_at(__u32 offset)
{
	struct page *page = array_at(&page_map, offset / PAGE_LINES);

	if (!page)
		return NULL;
	opaque(page); /* or the offset may be added before the check, which the verifier refuses */
	return (void *)&page->bytes[offset % PAGE_LINES * LINE];
}

/* Returns the offset of the slot with this hash, or -1. */
static __always_inline int find_slot(const struct state *state, __u64 hash)
{
	__u32 high = hash >> 32;
	const struct set *set = array_at(&index_map, high & state->set_masks[high % MAX_SHARDS]);
	__u32 tag = (__u32)hash >> OFFSET_BITS | 1;

#pragma nounroll
	for (int i = 0; set && i < SET_WAYS; i++) {
		__u32 way = READ_ONCE(set->ways[i]);

		if (way >> OFFSET_BITS != tag)
			continue;
		const struct slot *slot = slot_at(way & OFFSET_MASK);
		if (!slot)
			continue;
		/* Asks for the slot's next lines now, so that the waits for memory overlap. */
		READ_ONCE(((__u8 *)slot)[LINE]);
		READ_ONCE(((__u8 *)slot)[2 * LINE]);
		if (slot->hash == (__u32)hash)
			return way & OFFSET_MASK;
	}
	return -1;
}

static __always_inline __u64 words_in(__u32 len)
{
	return (len + 7) / 8;
}

/* The last word holds the name's only zero byte, so equal words mean equal lengths. */
static __always_inline bool same_key(const struct slot *slot, const struct query *query)
{
	const __u64 *name = (void *)(slot + 1);
	__u64 words = words_in(query->name_len), differ = slot->question ^ query->question;

#pragma nounroll
	for (__u64 i = 0; i < NAME_WORDS; i++) {
		differ |= name[i] ^ query->name[i];
		opaque(words);
		if (i + 1 >= words)
			break;
	}
	return !differ;
}

/* The daemon lets a slot expire before any of its TTLs could fall below 0. */
static __always_inline void decrement_ttls(struct reply *reply, const struct slot *slot,
                                           __u64 list_at, __u32 age)
{
	__u64 count = slot->ttl_count;

#pragma nounroll
	for (__u64 i = 0; i < MAX_TTLS && i < count; i++, list_at += 2) {
		opaque(list_at);
		if (list_at > SLOT_DATA - 2)
			return;
		__u64 at = bpf_ntohs(*(__be16 *)((void *)(slot + 1) + list_at));

		opaque(at);
		if (at > MAX_REPLY)
			return;
		__be32 *ttl = (void *)reply->body + at;
		*ttl = bpf_htonl(bpf_ntohl(*ttl) - age);
	}
}

/* Any field of the slot may be garbage here; the caller finds out afterwards. */
static __always_inline void copy_answer(struct work *work, __u32 age, __u16 edns_size)
{
	struct reply *reply = &work->reply;
	const struct slot *slot = slot_at(reply->offset);
	__u64 name_words = words_in(work->query.name_len);

	opaque(name_words);
	if (!slot || name_words > NAME_WORDS)
		return;
	__u64 words = words_in(reply->body_len);
	const __u64 *body = (__u64 *)(slot + 1) + name_words;
#pragma nounroll
	for (__u64 i = 0; i < MAX_REPLY / 8; i++) {
		reply->body[i] = body[i];
		if (i + 1 >= words)
			break;
	}
	decrement_ttls(reply, slot, 8 * (name_words + words_in(slot->body_len)), age);

	__u64 opt_at = slot->records_len;
	opaque(opt_at);
	if (opt_at <= MAX_REPLY)
		((struct opt *)((void *)reply->body + opt_at + 1))->udp_size = bpf_htons(edns_size);
	reply->flags = slot->flags;
	reply->answers = slot->answers;
	reply->authorities = slot->authorities;
}

static __always_inline bool send_event(const struct work *work, enum event_kind kind)
{
	struct event event = {
	        .client = work->frame.client,
	        .port = work->frame.client_port,
	        .offset = work->reply.offset,
	        .hash = work->query.hash,
	        .kind = kind,
	};
	/* The daemon collects hits in its own time, and they leave half of the
	 * ring to the refreshes. */
	if (kind == EVENT_HIT)
		return bpf_ringbuf_query(&event_map, BPF_RB_AVAIL_DATA) < EVENT_RING / 2 &&
		       !bpf_ringbuf_output(&event_map, &event, sizeof(event), BPF_RB_NO_WAKEUP);
	return !bpf_ringbuf_output(&event_map, &event, sizeof(event), BPF_RB_FORCE_WAKEUP);
}

/* Reports one hit in every so many. The gaps are random, or a client that asks
 * in step with them would be seen always or never. */
static __always_inline void sample_hit(struct work *work, __u32 every)
{
	__u64 longest_gap = 2 * (__u64)every - 1;

	/* A count past the longest gap dates from a sparser setting. */
	if (work->unreported && work->unreported < longest_gap) {
		work->unreported--;
		return;
	}
	if (!every)
		return;
	work->unreported = bpf_get_prandom_u32() % longest_gap;
	send_event(work, EVENT_HIT);
}

/* A popular slot is not written to, so all CPUs can keep it in their caches. */
static __always_inline void count_use(const struct work *work, struct slot *slot, __u32 version,
                                      __u32 now)
{
	if (slot->uses < MAX_USES)
		slot->uses++;
	if (now >= slot->refresh && slot->reported != version &&
	    __sync_lock_test_and_set(&slot->reported, version) != version &&
	    !send_event(work, EVENT_REFRESH))
		slot->reported = 0; /* the ring is full; the next hit tries again */
}

static __always_inline int find_key(struct query *query, const struct state *state)
{
	query->hash = hash_finish(query->name_hash +
	                          hash_term(query->question, state->secret[NAME_WORDS]));
	return find_slot(state, query->hash);
}

/* An answer that is the same in all views is held once, and is looked for first. One
 * that has expired must not hide the view's own. */
static __always_inline struct slot *find_answer(struct work *work, const struct state *state,
                                                __u32 now)
{
	struct slot *slot = slot_at(work->reply.offset = find_key(&work->query, state));
	__u32 view = work->frame.view;

	if (!view || (slot && now < slot->expires))
		return slot;
	work->query.question |= (view - 1) << 24 | KEY_IN_VIEW;
	return slot_at(work->reply.offset = find_key(&work->query, state));
}

/* Fills in work->reply. */
static __always_inline int read_cache(struct work *work, const struct state *state, __u16 edns_size)
{
	const struct query *query = &work->query;
	struct reply *reply = &work->reply;
	__u32 now = (work->now + state->wall_offset) / NS_PER_SECOND;
	struct slot *slot = find_answer(work, state, now);

	if (!slot)
		return DISP_ABSENT;
	__u32 version = READ_ONCE(slot->version);
	order_loads(work);
	if (version & 1)
		return DISP_CHANGING;
	if (!same_key(slot, query))
		return DISP_ABSENT;
	__u32 stored_at = slot->stored_at;
	if (now >= slot->expires)
		return DISP_EXPIRED;
	reply->body_len = query->edns ? slot->body_len : slot->records_len;
	copy_answer(work, now > stored_at ? now - stored_at : 0, edns_size);
	order_loads(work);
	if (READ_ONCE(slot->version) != version)
		return DISP_CHANGING;
	count_use(work, slot, version, now);
	return PROCEED;
}
