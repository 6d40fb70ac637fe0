/* SPDX-License-Identifier: MIT OR GPL-2.0-only */
/* What the program shares with the daemon. The Go types are generated from
 * these, and the daemon maps most of them into its memory. */
#pragma once

#include <stdbool.h>
#include <linux/bpf.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define READ_ONCE(x) (*(volatile typeof(x) *)&(x))

/* What became of a packet. Each has a counter. */
enum disposition {
	DISP_HIT,
	DISP_SLIPPED,
	DISP_DENIED,
	DISP_LIMITED,
	/* The rest go up untouched. */
	DISP_NOT_OURS,
	DISP_LEASE_OVER,
	DISP_ODD_SOURCE,
	DISP_VLAN_HIDDEN,
	DISP_NOT_PLAIN,
	DISP_ABSENT,
	DISP_EXPIRED,
	DISP_CHANGING,
	DISP_OVER_SIZE,
	DISP_OVER_MTU,
	DISP_NO_ROOM,
	DISP_TO_REFUSE,
	DISP_COUNT,
};

#define PROCEED DISP_COUNT /* from a stage that leaves the disposition open */

enum layout {
	NAME_WORDS = 32,
	MAX_REPLY = 1232,
	MAX_TTLS = 80, /* more address records than fit in a reply */

	/* A slot is found by its offset: the number of its first cache line. */
	LINE = 64,
	PAGE_LINES = 1024,
	SLOT_DATA = 1496, /* the longest name and the longest body */
	OFFSET_BITS = 24,
	SET_WAYS = 16,
	MAX_SHARDS = 16,
	MAX_USES = 3,

	TREE_NODES = 1 << 15,
	TREE_DEPTH = 16,
	LAST_VIEW = 256, /* 1 is the default view, and 0 stands for all while there are no others */

	BUCKET_PROBES = 16,
	OVERFLOW_BUCKETS = 1024,

	EVENT_RING = 1 << 20,
};

/* The bits of a tree's leaves. */
enum leaf {
	LEAF = 1 << 30,

	ENDPOINT_OURS = 1 << 29,
	ENDPOINT_SCOPED = 1 << 28,       /* exists only on its own device */
	ENDPOINT_DEVICE = (1 << 28) - 1, /* the index of that device */

	CLIENT_ALLOWED = 1 << 0,
	CLIENT_EXEMPT = 1 << 1,
	CLIENT_ODD = 1 << 2, /* not the address of one host */
	CLIENT_LOOPBACK = 1 << 3,
	CLIENT_VIEW = 1 << 4, /* the lowest of nine bits with its number */

	DEVICE_MTU = 0xffff,
	DEVICE_LOOPBACK = 1 << 16,
	DEVICE_HIDES_VLAN = 1 << 17, /* strips tags before we see them */
};

/* An IPv6 or IPv4-mapped address, as a number. */
struct address {
	__u64 hi, lo;
};

/* A node splits the keys (address, port) at its own. Its children are indexes
 * of nodes, or values marked with LEAF. */
struct node {
	struct address address;
	__u32 port;
	__u32 below, rest;
};

/* What holds for one IP version. */
struct family {
	struct address client_mask;
	__u32 endpoints, clients; /* roots of trees */
};

/* The token bucket of each client in a view. */
struct rate {
	__u64 token_ns, burst_ns;
	__u64 salt;       /* for the hash that finds the bucket */
	bool exact_clock; /* it fills too fast for the coarse one */
};

/* What changes with the configuration or the host's devices. */
struct rules {
	struct family ipv4, ipv6;
	__u32 devices; /* root of a tree */
	__u32 max_buckets;
	__u32 slip;
	__u16 edns_size;
	bool drop_when_full;
	bool refuse_denied; /* which is for the daemon to do */
	struct rate rates[LAST_VIEW + 1];
	struct node nodes[TREE_NODES];
};

struct state {
	__u64 lease_until;  /* on the monotonic clock */
	__u64 coarse_clock; /* the monotonic clock, as the program last read it */
	__u64 wall_offset;  /* from the coarse clock to Unix time */
	__u32 rules;        /* which copy is in force; the daemon edits the other */
	__u32 buckets;      /* indexes where a search for a bucket can start */
	__u32 report_every; /* one hit in so many is reported; 0 for none */
	/* A hash, masked by the entry that its low bits pick, is the number of its set. The
	 * masks widen with the number of answers, so that a few lie in few cache lines. */
	__u32 set_masks[MAX_SHARDS];
	__u64 secret[NAME_WORDS + 1];
	__u64 tracked; /* buckets in use; far from the fields that each packet reads */
};

/* A set of the index. A way is 0, or a tag from the hash above a slot's offset. */
struct set {
	__u32 ways[SET_WAYS];
};

/* A slot holds one answer. Times are Unix seconds. */
struct slot {
	__u32 version; /* odd while the daemon writes */
	__u32 hash;
	__u32 question; /* type, DO and CD; see query.question */
	__u32 stored_at, expires, refresh;
	__u32 reported; /* the last version for which a refresh was asked */
	__be16 flags;
	__u16 records_len;
	__be16 answers, authorities;
	__u16 body_len; /* the records, and the OPT record after them */
	__u8 ttl_count; /* number of TTLs that count down */
	__u8 uses;      /* raised by hits, lowered by the search for a victim */
	                /* Then come the name and the body, each padded to whole words, and the
	                 * big-endian offsets of those TTLs in the body. */
};

/* Slots come in several sizes. The spare bytes let the verifier see that the
 * largest would fit at any offset. */
struct page {
	__u8 bytes[PAGE_LINES * LINE + sizeof(struct slot) + SLOT_DATA];
};

struct bucket {
	__u64 client;  /* keyed hash of its prefix; 0 if the bucket is free */
	__u64 full_at; /* on the monotonic clock */
};

/* The count of a bucket's refusals, kept apart so that the buckets lie close. */
struct refusals {
	struct address client;
	__u64 count;
	__u64 last_at;
};

enum event_kind {
	EVENT_REFRESH,
	EVENT_HIT,
};

struct event {
	struct address client;
	__u32 offset, hash; /* of the slot */
	enum event_kind kind;
	__u32 port;
};

struct frame {
	struct address client, server;
	__u32 len;
	__u16 client_port, server_port;
	__u16 ip_at, dns_at, dns_len;
	__u16 mtu, view;
	bool ipv6;
};

struct query {
	__u64 hash, name_hash; /* of the key; the terms of its name */
	__u64 sum;      /* of the question as sent, for the checksum */
	__u32 question; /* type << 8 | CD << 1 | DO, and the view as in wire/key.go */
	__u32 name_len;
	__u16 limit; /* on the reply's length */
	__be16 flags;
	bool edns;
	__u64 name[NAME_WORDS]; /* in lower case, padded with zeros */
};

struct reply {
	__u32 offset;
	__u32 body_len; /* of all that follows the question */
	__be16 flags, answers, authorities;
	__u64 body[MAX_REPLY / 8 + 2];
};

/* Each CPU's counters, and what it knows of the packet in hand. */
struct work {
	__u64 counts[DISP_COUNT];
	__u64 now;  /* on the coarse clock */
	__u64 tick; /* in which this CPU last set that clock */
	__u64 fence;
	__u64 unreported; /* hits to go before the next is reported */
	struct frame frame;
	struct query query;
	struct reply reply;
	__u8 moved[512];
};

/* The daemon sets the sizes that are given as 1 here, those of state and work aside. */
#define SHARED_ARRAY(name, value_type, entries)                                                    \
	struct {                                                                                   \
		__uint(type, BPF_MAP_TYPE_ARRAY);                                                  \
		__uint(map_flags, BPF_F_MMAPABLE);                                                 \
		__uint(max_entries, entries);                                                      \
		__type(key, __u32);                                                                \
		__type(value, value_type);                                                         \
	} name SEC(".maps")

SHARED_ARRAY(state_map, struct state, 1);
SHARED_ARRAY(rules_map, struct rules, 2);
SHARED_ARRAY(index_map, struct set, 1);
SHARED_ARRAY(page_map, struct page, 1);
SHARED_ARRAY(bucket_map, struct bucket, 1);
SHARED_ARRAY(refusal_map, struct refusals, 1);

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct work);
} work_map SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, EVENT_RING);
} event_map SEC(".maps");

/* The kernel turns a look-up in an array into a few instructions, with no call. */
static __always_inline void *array_at(void *array, __u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}

/* Hides what the compiler knows of a value, so that it keeps the bounds check
 * that follows, on the very register that the verifier will look at. */
#define opaque(value) asm volatile("" : "+r"(value))

/* One term of the NH hash (RFC 4418): without the secret, nobody can pick
 * inputs whose sums of terms collide. */
static __always_inline __u64 hash_term(__u64 word, __u64 secret)
{
	return (__u64)(__u32)(word + secret) * (__u32)((word >> 32) + (secret >> 32));
}

/* Spreads a sum of terms over all bits. */
static __always_inline __u64 hash_finish(__u64 sum)
{
	sum = (sum ^ sum >> 32) * 0x9e3779b97f4a7c15;
	return sum ^ sum >> 32;
}

/* Maps a hash to a number below n, without a division. */
static __always_inline __u32 hash_below(__u64 hash, __u32 n)
{
	return (hash >> 32) * n >> 32;
}
