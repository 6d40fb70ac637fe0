/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Turns the query's frame into the reply's. The message must be the one that
 * wire.Answer.AppendReply builds, byte for byte. */
#pragma once

#include "packet.h"

#define HOP_LIMIT        64
#define IP_DONT_FRAGMENT 0x4000
#define HEADROOM         216 /* what most drivers leave before a frame, less the kernel's share */

/* Prepares the empty reply that sends a limited client to TCP. */
static __always_inline int prepare_slip(struct work *work, __u16 edns_size)
{
	if (!well_formed(&work->query))
		return DISP_LIMITED;
	const struct query *query = &work->query;
	struct reply *reply = &work->reply;

	reply->flags = DNS_QR | DNS_RA | DNS_TC | (query->flags & (DNS_RD | DNS_CD));
	reply->answers = reply->authorities = 0;
	reply->body_len = query->edns ? OPT_LEN : 0;
	reply->body[0] = 0;
	*(struct opt *)((void *)reply->body + 1) = (struct opt){
	        .type = bpf_htons(TYPE_OPT),
	        .udp_size = bpf_htons(edns_size),
	        .flags = query->question & KEY_DO ? EDNS_DO : 0,
	};
	return PROCEED;
}

/* Grows a frame whose buffer ends too soon, and moves the first keep bytes to
 * its new start. A frame that can't grow is left as it was. */
static __always_inline bool grow_at_head(struct xdp_md *ctx, struct work *work, int growth,
                                         __u64 keep)
{
	int head = growth < HEADROOM ? growth : HEADROOM;

	/* Spelt so that Linux 6.1 sees that the length is above 0. */
	keep--;
	opaque(keep);
	if (keep >= sizeof(work->moved))
		return false;
	keep++;
	if (head <= 0 || bpf_xdp_load_bytes(ctx, 0, work->moved, keep) ||
	    bpf_xdp_adjust_head(ctx, -head))
		return false;
	if (growth > head && bpf_xdp_adjust_tail(ctx, growth - head)) {
		bpf_xdp_adjust_head(ctx, head);
		return false;
	}
	return !bpf_xdp_store_bytes(ctx, 0, work->moved, keep);
}

static __always_inline __u32 question_end(const struct work *work)
{
	return work->frame.dns_at + sizeof(struct dnshdr) + work->query.name_len + QUESTION_TAIL;
}

/* Gives the frame the reply's length, if the client, the device and the buffer allow it. */
static __always_inline int resize(struct xdp_md *ctx, struct work *work)
{
	const struct frame *frame = &work->frame;
	__u32 keep = question_end(work), len = keep + work->reply.body_len;
	int growth = len - frame->len;

	if (len - frame->dns_at > work->query.limit)
		return DISP_OVER_SIZE;
	if (len - frame->ip_at > frame->mtu)
		return DISP_OVER_MTU;
	if (bpf_xdp_adjust_tail(ctx, growth) && !grow_at_head(ctx, work, growth, keep))
		return DISP_NO_ROOM;
	return PROCEED;
}

/* Copies the body to the end of the frame, and returns its sum. */
static __always_inline __u64 write_body(struct xdp_md *ctx, struct work *work)
{
	const __u64 *body = work->reply.body;
	__u64 len = work->reply.body_len, sum = 0;
	__u32 at = question_end(work);

	/* The last word overlaps the one before. No record is shorter than a word. */
	__u64 *last = frame_at(ctx, at + len - 8, 8), last_at = len - 8;
	opaque(last_at);
	if (!last || last_at > MAX_REPLY)
		return 0;
	*last = *(__u64 *)((void *)body + last_at);
	sum = sum_word(*last >> (-len % 8 * 8));

	__u64 *to = frame_at(ctx, at, 0), *end = frame_end(ctx);
#pragma nounroll
	for (__u64 i = 0; to && i < MAX_REPLY / 8; i++, to++) {
		opaque(to);
		if ((void *)to + 9 > (void *)end)
			break;
		*to = body[i];
		sum += sum_word(body[i]);
	}
	/* Bytes that start at an odd offset count with their order swapped. */
	return sum << 8 * (work->query.name_len & 1);
}

#define swap(a, b)                                                                                 \
	do {                                                                                       \
		typeof(a) was_a = (a);                                                             \
		(a) = (b);                                                                         \
		(b) = was_a;                                                                       \
	} while (0)

/* Not through struct ethhdr, which is packed and so copied byte by byte. */
static __always_inline void reverse_ethernet(__u16 *destination)
{
	__u16 *source = destination + ETH_ALEN / 2;

	for (int i = 0; i < ETH_ALEN / 2; i++)
		swap(destination[i], source[i]);
}

/* This and reverse_ipv6 return the sum of the two addresses. */
static __always_inline __u64 reverse_ipv4(struct iphdr *ip, __u16 udp_len)
{
	struct iphdr reversed = {
	        .version = 4,
	        .ihl = sizeof(*ip) / 4,
	        .tot_len = bpf_htons(sizeof(*ip) + udp_len),
	        .frag_off = bpf_htons(IP_DONT_FRAGMENT),
	        .ttl = HOP_LIMIT,
	        .protocol = IPPROTO_UDP,
	        .saddr = ip->daddr,
	        .daddr = ip->saddr,
	};

	reversed.check = ~sum_fold(sum_ipv4(&reversed));
	*ip = reversed;
	return (__u64)reversed.saddr + reversed.daddr;
}

static __always_inline __u64 reverse_ipv6(struct ipv6hdr *ip, __u16 udp_len)
{
	__u64 *from = (void *)&ip->saddr, *to = (void *)&ip->daddr;

	*(__be32 *)ip = bpf_htonl(6 << 28); /* no traffic class or flow label */
	ip->payload_len = bpf_htons(udp_len);
	ip->hop_limit = HOP_LIMIT;
	swap(from[0], to[0]);
	swap(from[1], to[1]);
	return sum_word(from[0]) + sum_word(from[1]) + sum_word(to[0]) + sum_word(to[1]);
}

/* Returns the sum of the header and the question. */
static __always_inline __u64 reverse_dns(struct dnshdr *dns, const struct work *work)
{
	const struct query *query = &work->query;
	const struct reply *reply = &work->reply;
	bool wants_ad = query->question & KEY_DO || query->flags & DNS_AD;

	dns->flags = wants_ad ? reply->flags : reply->flags & ~DNS_AD;
	dns->answers = reply->answers;
	dns->authorities = reply->authorities;
	return query->sum + dns->id + dns->flags + dns->questions + dns->answers +
	       dns->authorities + dns->additionals;
}

/* The sum covers all but the UDP header, and the protocol and length of the pseudo-header. */
static __always_inline void reverse_udp(struct udphdr *udp, __u16 len, __u64 sum)
{
	swap(udp->source, udp->dest);
	udp->len = bpf_htons(len);
	__u16 check =
	        ~sum_fold(sum + bpf_htons(IPPROTO_UDP) + udp->source + udp->dest + 2 * udp->len);
	udp->check = check ?: 0xffff; /* 0 would mean that there is none */
}

/* Returns PROCEED once the frame holds work->reply. After resize nothing can
 * fail: the later bounds checks are for the verifier. */
static __always_inline int write_reply(struct xdp_md *ctx, struct work *work)
{
	int disp = resize(ctx, work);
	if (disp != PROCEED)
		return disp;

	const struct frame *frame = &work->frame;
	__u64 sum = write_body(ctx, work);
	__u16 udp_len =
	        question_end(work) + work->reply.body_len - frame->dns_at + sizeof(struct udphdr);
	void *eth = frame_at(ctx, 0, ETH_HLEN);
	void *ip = frame_at(ctx, frame->ip_at, sizeof(struct ipv6hdr));
	struct udphdr *udp =
	        frame_at(ctx, frame->dns_at - sizeof(*udp), sizeof(*udp) + sizeof(struct dnshdr));

	if (!eth || !ip || !udp)
		return DISP_NO_ROOM;
	reverse_ethernet(eth);
	sum += frame->ipv6 ? reverse_ipv6(ip, udp_len) : reverse_ipv4(ip, udp_len);
	reverse_udp(udp, udp_len, sum + reverse_dns((void *)(udp + 1), work));
	return PROCEED;
}
