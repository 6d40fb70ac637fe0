/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* Reads frames and queries. Nothing here changes the packet. */
#pragma once

#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include "maps.h"

#define VLAN_TAG_LEN  4
#define MAX_VLAN_TAGS 2
#define IP_FRAGMENT   0x3fff /* "more fragments", and the offset */
#define IPV4_MAPPED   0xffff

#define MIN_UDP_SIZE  512
#define MAX_QUERY     512
#define MAX_NAME      255
#define MAX_LABEL     63
#define MAX_OPTIONS   8
#define OPTION_SUBNET 8
#define TYPE_OPT      41
#define CLASS_IN      1
#define QUESTION_TAIL 4 /* type and class */

#define DNS_QR     bpf_htons(0x8000)
#define DNS_OPCODE bpf_htons(0x7800)
#define DNS_TC     bpf_htons(0x0200)
#define DNS_RD     bpf_htons(0x0100)
#define DNS_RA     bpf_htons(0x0080)
#define DNS_AD     bpf_htons(0x0020)
#define DNS_CD     bpf_htons(0x0010)
#define EDNS_DO    bpf_htons(0x8000)

#define KEY_DO 1
#define KEY_CD 2

#define EACH_BYTE(value) (0x0101010101010101ULL * (value))

struct dnshdr {
	__be16 id, flags, questions, answers, authorities, additionals;
};

/* An OPT record, after the one zero byte of its name. */
struct opt {
	__be16 type, udp_size;
	__u8 rcode, version;
	__be16 flags, options_len;
};

#define OPT_LEN (1 + sizeof(struct opt))

static __always_inline void *frame_start(struct xdp_md *ctx)
{
	return (void *)(long)ctx->data;
}

static __always_inline void *frame_end(struct xdp_md *ctx)
{
	return (void *)(long)ctx->data_end;
}

/* The verifier refuses to subtract pointers in 32 bits, as the compiler would like to. */
static __always_inline __u64 distance(const void *from, const void *to)
{
	__u64 bytes = to - from;

	opaque(bytes);
	return bytes;
}

/* Returns the len bytes at an offset, or NULL if the frame is too short. */
static __always_inline void *frame_at(struct xdp_md *ctx, __u64 offset, const __u32 len)
{
	opaque(offset);
	if (offset > 2 * MAX_REPLY)
		return NULL;
	void *at = frame_start(ctx) + offset;
	return at + len <= frame_end(ctx) ? at : NULL;
}

/* The Internet checksum may be summed in wider words and either byte order (RFC 1071). */
static __always_inline __u64 sum_word(__u64 word)
{
	return (word >> 32) + (__u32)word;
}

static __always_inline __u16 sum_fold(__u64 sum)
{
	sum = sum_word(sum);
	sum = (sum >> 16) + (__u16)sum;
	sum = (sum >> 16) + (__u16)sum;
	return (sum >> 16) + sum;
}

static __always_inline __u64 sum_ipv4(const struct iphdr *ip)
{
	const __u32 *word = (void *)ip;

	return (__u64)word[0] + word[1] + word[2] + word[3] + word[4];
}

static __always_inline struct address ipv4_address(__be32 address)
{
	return (struct address){0, (__u64)IPV4_MAPPED << 32 | bpf_ntohl(address)};
}

static __always_inline struct address ipv6_address(const struct in6_addr *address)
{
	const __be64 *half = (void *)address;

	return (struct address){bpf_be64_to_cpu(half[0]), bpf_be64_to_cpu(half[1])};
}

static __always_inline bool is_ipv4(struct address address)
{
	return !address.hi && address.lo >> 32 == IPV4_MAPPED;
}

/* Its checksum is not looked at: on a virtual device it may be unfinished. */
static __always_inline bool read_udp(struct frame *frame, const struct udphdr *udp, __u32 at,
                                     __u32 len)
{
	frame->client_port = bpf_ntohs(udp->source);
	frame->server_port = bpf_ntohs(udp->dest);
	frame->dns_at = at + sizeof(*udp);
	frame->dns_len = len - sizeof(*udp);
	return bpf_ntohs(udp->len) == len && len >= sizeof(*udp) && at + len <= frame->len;
}

static __always_inline bool read_ipv4(struct frame *frame, const struct iphdr *ip, void *end)
{
	const struct udphdr *udp = (void *)(ip + 1);

	if ((void *)(udp + 1) > end || ip->protocol != IPPROTO_UDP || ip->version != 4 ||
	    ip->ihl != sizeof(*ip) / 4 || ip->frag_off & bpf_htons(IP_FRAGMENT) ||
	    sum_fold(sum_ipv4(ip)) != 0xffff)
		return false;
	frame->ipv6 = false;
	frame->client = ipv4_address(ip->saddr);
	frame->server = ipv4_address(ip->daddr);
	return read_udp(frame, udp, frame->ip_at + sizeof(*ip),
	                bpf_ntohs(ip->tot_len) - sizeof(*ip));
}

static __always_inline bool read_ipv6(struct frame *frame, const struct ipv6hdr *ip, void *end)
{
	const struct udphdr *udp = (void *)(ip + 1);

	if ((void *)(udp + 1) > end || ip->nexthdr != IPPROTO_UDP || ip->version != 6)
		return false;
	frame->ipv6 = true;
	frame->client = ipv6_address(&ip->saddr);
	frame->server = ipv6_address(&ip->daddr);
	/* A mapped address on the wire would spend the tokens of an IPv4 client. */
	return !is_ipv4(frame->client) &&
	       read_udp(frame, udp, frame->ip_at + sizeof(*ip), bpf_ntohs(ip->payload_len));
}

/* Accepts a whole UDP datagram between two stations, with no IP options or
 * extension headers. */
static __always_inline bool read_frame(struct xdp_md *ctx, struct frame *frame)
{
	struct ethhdr *eth = frame_start(ctx);
	void *end = frame_end(ctx), *next = eth + 1;

	if (next + MAX_VLAN_TAGS * VLAN_TAG_LEN > end || (eth->h_dest[0] | eth->h_source[0]) & 1)
		return false;
	__be16 protocol = eth->h_proto;
	for (int tags = 0; tags < MAX_VLAN_TAGS; tags++) {
		if (protocol != bpf_htons(ETH_P_8021Q) && protocol != bpf_htons(ETH_P_8021AD))
			break;
		protocol = ((__be16 *)next)[1];
		next += VLAN_TAG_LEN;
	}
	frame->len = distance(eth, end);
	frame->ip_at = distance(eth, next);
	if (protocol == bpf_htons(ETH_P_IP))
		return read_ipv4(frame, next, end);
	return protocol == bpf_htons(ETH_P_IPV6) && read_ipv6(frame, next, end);
}

/* Each sum sets a byte's top bit from some letter on; they differ for A to Z. */
static __always_inline __u64 lower_case(__u64 word)
{
	__u64 low = word & EACH_BYTE(0x7f);
	__u64 capitals = (low + EACH_BYTE(0x80 - 'A')) ^ (low + EACH_BYTE(0x7f - 'Z'));

	return word | (capitals & ~word & EACH_BYTE(0x80)) >> 2;
}

/* Takes all up to the first zero byte for the name, a word at a time. The labels
 * need no check: a name that equals a stored one is as well formed as that one. */
static __always_inline bool read_name(struct query *query, void *at, void *end,
                                      const struct state *state)
{
	__u64 hash = 0, sum = 0;

#pragma nounroll
	for (__u64 i = 0; i < NAME_WORDS; i++, at += 8) {
		__u64 word;

		opaque(at);
		if (at + 8 <= end)
			word = *(__u64 *)at;
		else if (at + 1 + QUESTION_TAIL <= end)
			word = *(__u64 *)(at - 3) >> 24;
		else
			return false;
		__u64 zeros = (word - EACH_BYTE(1)) & ~word & EACH_BYTE(0x80);
		__u64 in_name = zeros ^ (zeros - 1);

		word &= in_name;
		sum += sum_word(word);
		query->name[i] = word = lower_case(word);
		hash += hash_term(word, state->secret[i]);
		if (zeros) {
			query->name_len = 8 * i + ((in_name & EACH_BYTE(1)) * EACH_BYTE(1) >> 56);
			query->name_hash = hash;
			query->sum = sum;
			return true;
		}
	}
	return false;
}

/* Checks the client subnet option at an offset as wire.readSubnetLimit does.
 * Whether a malformed one gets FORMERR depends on the name, so the daemon decides. */
static __always_inline bool is_sound_subnet(struct xdp_md *ctx, __u32 at)
{
	const __u8 *option = frame_at(ctx, at, 8);

	if (!option || option[2] || option[4] || option[5] > 2 || option[7])
		return false;
	__u32 family = option[5], bits = option[6], len = option[3];
	if (bits > family * family * 32 || len != 4 + (bits + 7) / 8)
		return false;
	if (bits % 8 == 0)
		return true;
	const __u8 *last = frame_at(ctx, at + 3 + len, 1);
	return last && !(__u8)(*last << bits % 8);
}

/* Skips EDNS options, which must end just where the message does. */
static __always_inline bool skip_options(struct xdp_md *ctx, __u32 at, __u32 end)
{
#pragma nounroll
	for (int i = 0; i < MAX_OPTIONS && at < end; i++) {
		const __be16 *code_and_len = frame_at(ctx, at, 4);

		if (!code_and_len)
			return false;
		if (code_and_len[0] == bpf_htons(OPTION_SUBNET) && !is_sound_subnet(ctx, at))
			return false;
		at += 4 + bpf_ntohs(code_and_len[1]);
	}
	return at == end;
}

static __always_inline bool read_opt(struct xdp_md *ctx, struct query *query, __u32 at, __u32 end,
                                     __u16 our_size)
{
	const __u8 *name = frame_at(ctx, at, OPT_LEN);

	if (!name)
		return false;
	const struct opt *opt = (void *)(name + 1);
	if (*name || opt->type != bpf_htons(TYPE_OPT) || opt->version ||
	    at + OPT_LEN + bpf_ntohs(opt->options_len) != end)
		return false;
	if (opt->flags & EDNS_DO)
		query->question |= KEY_DO;
	__u16 size = bpf_ntohs(opt->udp_size);
	if (size > our_size)
		size = our_size;
	if (size > MIN_UDP_SIZE)
		query->limit = size;
	return skip_options(ctx, at + OPT_LEN, end);
}

/* Accepts a query for recursion with one question of class IN, and nothing
 * after it but perhaps an OPT record of version 0. */
static __always_inline int read_query(struct xdp_md *ctx, struct work *work,
                                      const struct state *state, __u16 our_size)
{
	struct query *query = &work->query;
	const struct frame *frame = &work->frame;
	struct dnshdr *dns = frame_at(ctx, frame->dns_at, sizeof(*dns));

	if (!dns || frame->dns_len > MAX_QUERY ||
	    (dns->flags & (DNS_QR | DNS_OPCODE | DNS_RD)) != DNS_RD ||
	    dns->questions != bpf_htons(1) || dns->answers || dns->authorities ||
	    dns->additionals & ~bpf_htons(1))
		return DISP_NOT_PLAIN;
	query->flags = dns->flags;
	query->edns = dns->additionals;
	if (!read_name(query, dns + 1, frame_end(ctx), state))
		return DISP_NOT_PLAIN;

	__u32 name_len = READ_ONCE(query->name_len);
	__u32 at = frame->dns_at + sizeof(*dns) + name_len, end = frame->dns_at + frame->dns_len;
	const __be16 *type_and_class = frame_at(ctx, at, QUESTION_TAIL);
	if (!type_and_class || type_and_class[1] != bpf_htons(CLASS_IN))
		return DISP_NOT_PLAIN;
	query->sum += (__u64) * (__u32 *)type_and_class << 8 * (name_len & 1);
	query->question = bpf_ntohs(type_and_class[0]) << 8 | (query->flags & DNS_CD ? KEY_CD : 0);
	query->limit = MIN_UDP_SIZE;
	at += QUESTION_TAIL;
	if (query->edns ? !read_opt(ctx, query, at, end, our_size) : at != end)
		return DISP_NOT_PLAIN;
	return PROCEED;
}

/* Checks the labels of a name that no stored one vouches for. */
static __always_inline bool well_formed(const struct query *query)
{
	const __u8 *name = (void *)query->name;
	__u64 at = 0;

#pragma nounroll
	for (int labels = 0; labels <= MAX_NAME / 2; labels++) {
		opaque(at);
		if (at >= MAX_NAME || name[at] > MAX_LABEL)
			return false;
		if (at + 1 >= query->name_len)
			return at + 1 == query->name_len;
		at += 1 + name[at];
	}
	return false;
}
