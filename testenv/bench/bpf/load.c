/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* The benchmark's programs: a source of queries that needs no socket, and a
 * server that does no work. The source has a MAC address of its own, so all
 * other traffic on its device goes by. It runs on one CPU and takes no lock. */
#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define MAX_FRAME 126
#define LANES     256
#define BURST     64

#define DNS_QR    0x8000
#define DNS_TC    0x0200
#define DNS_RCODE 0x000f

/* A whole query, with ID 0 and the checksum for that. */
struct frame {
	__u8 bytes[MAX_FRAME];
	__u16 len;
};

/* A lane carries one query at a time. The low byte of a DNS ID names the lane.
 * User space changes the high byte to give a query up, so that a late reply
 * does not put a second one in the lane. */
struct lane {
	__u32 id;
	__u32 turns; /* stands still when the query is lost */
	__u64 sent_ns;
	__u64 round_trip_ns;
};

enum mode {
	MODE_IDLE,
	MODE_LOOP,  /* each reply becomes the next query */
	MODE_TIMED, /* only a seed becomes a query, and its reply is timed */
	MODE_FLOOD, /* only a seed becomes a query, of which BURST copies are sent */
};

struct state {
	__u32 mode;
	__u32 next, first, end; /* frames */
	__u32 repeat;
	__u64 sent, answers, failures;
	struct lane lanes[LANES];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1); /* set at load */
	__type(key, __u32);
	__type(value, struct frame);
} frames SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct state);
} shared SEC(".maps");

/* Every entry is the source's own device, so a broadcast multiplies a frame. */
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, BURST);
	__type(key, __u32);
	__type(value, __u32);
} copies SEC(".maps");

const volatile __u8 source_mac[ETH_ALEN];
const enum mode *exported_mode __attribute__((unused));

struct datagram {
	struct udphdr udp;
	__be16 id, flags, questions, answers;
};

#define START(ctx)   ((void *)(long)(ctx)->data)
#define FITS(ctx, p) ((void *)((p) + 1) <= (void *)(long)(ctx)->data_end)
#define SWAP(a, b)                                                                                 \
	do {                                                                                       \
		typeof(a) was = (a);                                                               \
		(a) = (b);                                                                         \
		(b) = was;                                                                         \
	} while (0)

struct mac {
	__u16 words[ETH_ALEN / 2];
};

static __always_inline int is_source(const void *mac)
{
	const volatile __u8 *own = source_mac;
	const __u8 *other = mac;
	__u8 difference = 0;

	for (int i = 0; i < ETH_ALEN; i++)
		difference |= own[i] ^ other[i];
	return !difference;
}

static __always_inline struct datagram *find_datagram(struct xdp_md *ctx)
{
	struct ethhdr *eth = START(ctx);
	struct iphdr *v4 = (void *)(eth + 1);
	struct ipv6hdr *v6 = (void *)(eth + 1);
	struct datagram *d;

	if (!FITS(ctx, v6)) /* no query is that short, even over IPv4 */
		return NULL;
	if (eth->h_proto == bpf_htons(ETH_P_IP) && v4->protocol == IPPROTO_UDP)
		d = (void *)(v4 + 1);
	else if (eth->h_proto == bpf_htons(ETH_P_IPV6) && v6->nexthdr == IPPROTO_UDP)
		d = (void *)(v6 + 1);
	else
		return NULL;
	return FITS(ctx, d) ? d : NULL;
}

static __always_inline struct state *get_state(void)
{
	__u32 zero = 0;

	return bpf_map_lookup_elem(&shared, &zero);
}

/* Overwrites the packet with the next query. */
static __always_inline int send_next(struct xdp_md *ctx, struct state *state, __be16 id)
{
	__u32 index = state->next;

	if (index >= state->end) {
		if (!state->repeat)
			return XDP_DROP;
		index = state->first;
	}
	struct frame *frame = bpf_map_lookup_elem(&frames, &index);
	if (!frame)
		return XDP_DROP;
	__u64 len = frame->len;
	barrier_var(len);
	if (len < 1 || len > MAX_FRAME)
		return XDP_DROP;
	if (bpf_xdp_adjust_tail(ctx, len - bpf_xdp_get_buff_len(ctx)) ||
	    bpf_xdp_store_bytes(ctx, 0, frame->bytes, len))
		return XDP_DROP;

	struct datagram *d = find_datagram(ctx);
	if (!d)
		return XDP_DROP;
	__u32 sum = (__u16)~d->udp.check + id; /* RFC 1624 */
	d->udp.check = (__u16) ~(sum + (sum >> 16)) ?: 0xffff;
	d->id = id;
	state->next = index + 1;
	state->sent++;
	return XDP_TX;
}

/* Takes replies, and seeds: frames that are not UDP and start with a lane's ID. */
SEC("xdp")
int ask(struct xdp_md *ctx)
{
	struct ethhdr *eth = START(ctx);
	__be16 *seed = (void *)(eth + 1);
	struct state *state = get_state();

	if (!state || !FITS(ctx, seed) || !is_source(eth->h_dest))
		return XDP_PASS;

	struct datagram *reply = find_datagram(ctx);
	__be16 id = *seed;
	if (reply) {
		__u16 flags = bpf_ntohs(reply->flags) & (DNS_QR | DNS_TC | DNS_RCODE);

		if (flags == DNS_QR && reply->answers)
			state->answers++;
		else
			state->failures++;
		id = reply->id;
	} else if (eth->h_proto != bpf_htons(ETH_P_802_EX1)) {
		return XDP_DROP;
	}

	if (state->mode == MODE_FLOOD) {
		if (reply || send_next(ctx, state, id) != XDP_TX)
			return XDP_DROP;
		return bpf_redirect_map(&copies, 0, BPF_F_BROADCAST);
	}

	struct lane *lane = &state->lanes[bpf_ntohs(id) % LANES];
	if (state->mode == MODE_IDLE || lane->id != bpf_ntohs(id))
		return XDP_DROP;
	lane->turns++;
	if (state->mode == MODE_TIMED) {
		if (reply) {
			lane->round_trip_ns = bpf_ktime_get_ns() - lane->sent_ns;
			return XDP_DROP;
		}
		lane->sent_ns = bpf_ktime_get_ns();
	}
	return send_next(ctx, state, id);
}

/* The limit for any server: sends a query back, marked as an answer. */
SEC("xdp")
int reflect(struct xdp_md *ctx)
{
	struct ethhdr *eth = START(ctx);
	struct iphdr *v4 = (void *)(eth + 1);
	struct ipv6hdr *v6 = (void *)(eth + 1);
	struct datagram *d = find_datagram(ctx);

	if (!d || !FITS(ctx, v6) || !is_source(eth->h_source))
		return XDP_PASS;
	SWAP(*(struct mac *)eth->h_source, *(struct mac *)eth->h_dest);
	if (eth->h_proto == bpf_htons(ETH_P_IP))
		SWAP(v4->saddr, v4->daddr);
	else
		SWAP(v6->saddr, v6->daddr);
	SWAP(d->udp.source, d->udp.dest);
	d->flags |= bpf_htons(DNS_QR);
	d->answers = bpf_htons(1);
	return XDP_TX;
}
